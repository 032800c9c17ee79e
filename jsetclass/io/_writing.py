"""Writing files whole or not at all."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pandas as pd

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_SIGNED_NUMBER = re.compile(r"[+-][\d.,]*\d([eE][+-]?\d+)?")


def refuse_existing(path: Path, overwrite: bool) -> None:
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(f"{path} exists already; choose another name, or use overwrite=True")


@contextmanager
def replacing(path: str | os.PathLike[str], overwrite: bool) -> Iterator[IO[bytes]]:
    """A file that takes ``path``'s place only once it is complete and on disk."""
    path = Path(path)
    refuse_existing(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        refuse_existing(path, overwrite)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def as_text(value: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a cell as a formula."""
    risky = isinstance(value, str) and _FORMULA.match(value) and not _SIGNED_NUMBER.fullmatch(value)
    return f"'{value}" if risky else value


def csv_text(table: pd.DataFrame) -> str:
    safe = table.apply(lambda column: column.map(as_text) if column.dtype.kind == "O" else column)
    return safe.rename(columns=as_text).to_csv(index=False, lineterminator="\n")


def write_csv(table: pd.DataFrame, path: Path, overwrite: bool) -> None:
    text = csv_text(table)
    with replacing(path, overwrite) as file:
        # Excel reads UTF-8 only behind a byte-order mark, which plain ASCII does not need.
        file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
