"""The command line: arguments in, messages out. JAX is imported only once a command runs."""

from jsetclass.cli._app import main

__all__ = ["main"]
