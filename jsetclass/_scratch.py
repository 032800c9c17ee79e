"""Temporary files that must not outlive this process, even if Ctrl-C ends it at once."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_files: set[Path] = set()
_in_use = threading.Lock()


def claim(path: Path) -> Path:
    """Call this before the file is made."""
    _files.add(path)
    return path


def remove(path: Path) -> None:
    with suppress(NotADirectoryError):
        path.unlink(missing_ok=True)
    _files.discard(path)


@contextmanager
def not_interrupted() -> Iterator[None]:
    """``remove_all`` waits until this step, which must be a short one, is over."""
    with _in_use:
        yield


def remove_all() -> None:
    with _in_use:
        for path in _files.copy():
            with suppress(OSError):
                remove(path)
