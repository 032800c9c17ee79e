from jsetclass.cli import main

main()
