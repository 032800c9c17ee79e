"""What the user reads on standard error."""

import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SETTINGS = (
    "inference|draws|family|criterion|guarantee|confidence|weights|loo|delta|class_prior"
    "|temperature|keep_above|class_delta"
)


def in_flags(text: str) -> str:
    """The library names its settings as Python does; here they are flags."""
    text = re.sub(
        rf"\b({_SETTINGS})='?([\w.]*\w)'?", lambda m: f"--{m[1].replace('_', '-')} {m[2]}", text
    )
    for python, flag in [
        ("give class_prior with each prediction", "give --class-prior to predict"),
        ("give it as the groups,", "give it as --groups,"),
        ("mend=False", "--no-mend"),
        ("allow_empty=False", "--no-allow-empty"),
        ("with detection_limit", "with --detection-limit"),
        ("cost_covariates='", "--cost-covariates '"),
        ("covariance_by is", "--covariance-by is"),
        ("overwrite=True", "--overwrite"),
        ("--guarantee None", "--guarantee none"),
        ("--confidence None", "--confidence none"),
        ("reward=None", "--costs none"),
        ("jsetclass.memory_budget", "--memory"),
    ]:
        text = text.replace(python, flag)
    return text


def printable(text: str, stream: Any) -> str:
    """Text from a file must not steer the terminal, nor fail in the stream's encoding."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", " ", text)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(text: str) -> None:
    print(printable(text, sys.stderr), file=sys.stderr)


def show(text: str) -> None:
    print(printable(in_flags(text), sys.stdout), flush=True)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"note: {in_flags(record.getMessage())}")


@contextmanager
def without_tracebacks() -> Iterator[None]:
    """Turn a user's mistake into a message and exit code 1, unless ``JSETCLASS_DEBUG`` is set."""

    def warn(message: Any, *_: Any, **__: Any) -> None:
        say(f"warning: {in_flags(str(message))}")

    notes = _Notes()
    logger = logging.getLogger("jsetclass")
    with warnings.catch_warnings():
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
            say(f"error: {in_flags(text)}")
            raise SystemExit(1) from None
        finally:
            logger.removeHandler(notes)
