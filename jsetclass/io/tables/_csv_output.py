"""Tables as CSV that a spreadsheet shows as it was written."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from jsetclass._writing import replacing

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_SIGNED_NUMBER = re.compile(r"[+-][\d.,]*\d([eE][+-]?\d+)?")


def as_text(value: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a cell as a formula."""
    risky = isinstance(value, str) and _FORMULA.match(value) and not _SIGNED_NUMBER.fullmatch(value)
    return f"'{value}" if risky else value


def from_text(cell: str) -> str:
    """Undo ``as_text``."""
    return cell[1:] if as_text(cell[1:]) == cell else cell


def csv_text(table: pd.DataFrame, delimiter: str = ",", mark: str = ".") -> str:
    safe = table.apply(lambda column: column.map(as_text) if column.dtype.kind == "O" else column)
    return safe.rename(columns=as_text).to_csv(
        index=False, sep=delimiter, decimal=mark, lineterminator="\n"
    )


def utf8_for_excel(text: str) -> bytes:
    """Excel reads UTF-8 only behind a byte-order mark, which plain ASCII does not need."""
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def write_csv(table: pd.DataFrame, path: Path, overwrite: bool) -> None:
    content = utf8_for_excel(csv_text(table))
    with replacing(path, overwrite) as file:
        file.write(content)
