"""Write the tables of docs/results.md: python -m benchmarks.write_results FOLDER [--only REGEX]

Each table on that page stands between two comments, and the first one holds its command. This
runs the commands, and puts what they print between the comments. FOLDER holds the real tables.
A command that ends in "| REGEX" keeps only the lines of figures that match it.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import jsetclass as jsc

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "results.md"
BEGIN = "<!-- python -m {} -->"
END = "<!-- end -->"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{os.cpu_count()} cores of {named[1] if named else platform.processor()}, Python "
        f"{platform.python_version()}, JAX {version('jax')} and jsetclass {jsc.__version__}"
    )


def output_of(command: str, folder: Path) -> str:
    """What the command prints, which is also shown as it comes."""
    words = [str(folder) if word == "FOLDER" else word for word in command.split()]
    lines = []
    with subprocess.Popen(
        [sys.executable, "-m", *words], cwd=ROOT, stdout=subprocess.PIPE, encoding="utf-8"
    ) as process:
        for line in process.stdout or ():
            print(line, end="", flush=True)
            lines.append(line)
    if process.returncode:
        raise SystemExit(f"{command} failed, so its table stays as it was")
    return "".join(lines).strip()


def only(wanted: str, table: str) -> str:
    """The first table's header, and the lines that match."""
    lines = table.splitlines()
    return "\n".join(lines[:2] + [line for line in lines[2:] if re.search(wanted, line)])


def with_table(page: str, command: str, table: str) -> str:
    start = page.index(BEGIN.format(command)) + len(BEGIN.format(command))
    if not table.startswith("|"):
        table = f"```text\n{table}\n```"
    source = f"*By `python -m {command.partition(' | ')[0]}`, with {machine()}.*"
    return f"{page[:start]}\n\n{table}\n\n{source}\n\n{page[page.index(END, start) :]}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="run the commands that match this expression")
    arguments = parser.parse_args()
    for command in re.findall(BEGIN.format("(.*)"), PAGE.read_text(encoding="utf-8")):
        if re.search(arguments.only, command):
            program, _, wanted = command.partition(" | ")
            table = only(wanted, output_of(program, arguments.folder.resolve()))
            page = with_table(PAGE.read_text(encoding="utf-8"), command, table)
            PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
