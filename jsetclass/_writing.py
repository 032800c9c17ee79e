"""Writing files whole or not at all."""

import os
import secrets
import shutil
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import IO, TypeAlias

from jsetclass import _scratch
from jsetclass._wording import setting

# Each file with the finished draft that is to take its place, or None if it is to go.
Drafts: TypeAlias = dict[Path, Path | None]

_waiting: ContextVar[Drafts | None] = ContextVar("waiting drafts", default=None)
_forbidden: ContextVar[int] = ContextVar("forbidden permissions", default=0)


@contextmanager
def no_wider_than(sources: Iterable[Path]) -> Iterator[None]:
    """What ``replacing`` writes in here is closed to those who may not read all of these files."""
    forbidden = _forbidden.get()
    for source in (path.stat() for path in sources if path.is_file()):
        if not source.st_mode & stat.S_IROTH:
            is_our_group = os.name == "posix" and source.st_gid == os.getegid()
            shares = source.st_mode & stat.S_IRGRP and is_our_group
            forbidden |= stat.S_IRWXO | (0 if shares else stat.S_IRWXG)
    token = _forbidden.set(forbidden)
    try:
        yield
    finally:
        _forbidden.reset(token)


def _create(path: str, flags: int) -> int:
    return os.open(path, flags, 0o666 & ~_forbidden.get())


def refuse_existing(path: Path, overwrite: bool) -> None:
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(
            f"{path} exists already; choose another name, or use {setting(overwrite=True)}"
        )


def _scratch_beside(path: Path) -> Path:
    return _scratch.claim(path.with_name(f".{path.name}.{secrets.token_hex(4)}.part"))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """The system's error for a full disk names no file."""
    try:
        yield
    except OSError as error:
        if error.errno is None or isinstance(error, BrokenPipeError):
            raise
        raise OSError(
            error.errno,
            f"{path} could not be written ({error.strerror}), and nothing was replaced; make "
            "room, or write elsewhere",
        ) from error


@contextmanager
def replacing(path: str | os.PathLike[str], overwrite: bool) -> Iterator[IO[bytes]]:
    """A file that takes ``path``'s place only once it is complete and on disk.

    A link stays a link, whose target is replaced, and an earlier file's permissions are kept.
    """
    path = Path(path)
    refuse_existing(path, overwrite)
    if path.exists() and not path.is_file():  # a device or a pipe
        with _naming(path), path.open("wb") as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    draft = _scratch_beside(target)
    try:
        with _naming(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            with open(draft, "xb", opener=_create) as file:
                if target.exists():
                    draft.chmod(stat.S_IMODE(target.stat().st_mode) & ~_forbidden.get())
                yield file
                file.flush()
                os.fsync(file.fileno())
            refuse_existing(path, overwrite)
            if (waiting := _waiting.get()) is not None:
                waiting[target] = draft
                return
            draft.replace(target)
    except BaseException:
        _scratch.remove(draft)
        raise
    _scratch.remove(draft)


def discard(path: Path) -> None:
    """Remove a file if it is there; within ``all_or_none``, when the others are replaced."""
    if (waiting := _waiting.get()) is None:
        path.unlink(missing_ok=True)
    else:
        waiting[path] = None


def _spare_copy(path: Path) -> Path:
    spare = _scratch_beside(path)
    try:
        os.link(path, spare)
    except OSError:  # a memory card has no hard links
        shutil.copy2(path, spare)
    return spare


def _put_in_place(drafts: Drafts) -> None:
    spares: dict[Path, Path] = {}
    changed = []
    try:
        for path in filter(Path.exists, drafts):
            with _naming(path):
                spares[path] = _spare_copy(path)
        for path, draft in drafts.items():
            with _naming(path):
                if draft is None:
                    path.unlink(missing_ok=True)
                else:
                    draft.replace(path)
            changed.append(path)
    except BaseException:
        for path in changed:
            if path in spares:
                spares[path].replace(path)
            else:
                path.unlink(missing_ok=True)
        raise
    finally:
        for spare in spares.values():
            _scratch.remove(spare)


@contextmanager
def all_or_none() -> Iterator[None]:
    """The files that ``replacing`` writes in here take their places together, at the end."""
    drafts: Drafts = {}
    token = _waiting.set(drafts)
    try:
        yield
        with _scratch.not_interrupted():
            _put_in_place(drafts)
    finally:
        _waiting.reset(token)
        for draft in filter(None, drafts.values()):
            _scratch.remove(draft)
