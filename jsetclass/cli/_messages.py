"""What the user reads on standard error."""

import logging
import os
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jsetclass._wording import spelled_by

_OTHER_NAMES = {"reward": "costs", "jsetclass.memory_budget": "memory"}


def flag(name: str, *value: Any) -> str:
    """A setting of the library's, and any value of it, as it is typed here."""
    name = _OTHER_NAMES.get(name, name).replace("_", "-")
    match value:
        case () | (True,):
            return f"--{name}"
        case (False,):
            return f"--no-{name}"
        case (None,):
            return f"--{name} none"
        case (float(number),):
            return f"--{name} {number:g}"
    return f"--{name} {shlex.quote(str(value[0]))}"


def printable(text: str, stream: Any) -> str:
    """Text from a file must not steer the terminal, nor fail in the stream's encoding."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", " ", text)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(text: str) -> None:
    print(printable(text, sys.stderr), file=sys.stderr)


def show(text: str) -> None:
    print(printable(text, sys.stdout), flush=True)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"note: {record.getMessage()}")


@contextmanager
def without_tracebacks() -> Iterator[None]:
    """Turn a user's mistake into a message and exit code 1, unless ``JSETCLASS_DEBUG`` is set."""

    def warn(message: Any, *_: Any, **__: Any) -> None:
        say(f"warning: {message}")

    notes = _Notes()
    logger = logging.getLogger("jsetclass")
    with warnings.catch_warnings(), spelled_by(flag):
        warnings.showwarning = warn
        logger.addHandler(notes)
        try:
            yield
        except (ValueError, OSError, MemoryError) as error:
            if os.environ.get("JSETCLASS_DEBUG"):
                raise
            text = (
                "out of memory; use fewer rows or --draws"
                if isinstance(error, MemoryError)
                else str(error)
            )
            say(f"error: {text}")
            raise SystemExit(1) from None
        finally:
            logger.removeHandler(notes)
