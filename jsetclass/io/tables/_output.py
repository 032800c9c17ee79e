"""A table of results, in the format that its file's name asks for."""

import gzip
import re
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any

import pandas as pd

from jsetclass._writing import replacing
from jsetclass.io.tables._csv_output import csv_text, utf8_for_excel
from jsetclass.io.tables._table import Table
from jsetclass.io.tables._xlsx_remarks import EXACT_DIGITS

WORKBOOK_ROWS = 2**20
LONGEST_CELL = 32_767


def check_name(path: Path) -> None:
    if path.suffix.lower() in (".xls", ".ods", ".xlsm", ".xlsb", ".zip"):
        raise ValueError(
            f"{path.suffix} files cannot be written; name one in .xlsx, .csv or .parquet"
        )


def _as_numbers(column: pd.Series, mark: str, is_measured: bool) -> pd.Series:
    """A column of text as numbers, if that loses nothing.

    An identifier such as 1.10 would lose its last zero, which means nothing in a measurement.
    """
    decimals = r"\d+" if is_measured else r"\d*[1-9]"
    plain = rf"-?(0|[1-9]\d{{0,14}})({re.escape(mark)}{decimals})?"
    if column.dtype.kind != "O" or not all(isinstance(cell, str) for cell in column):
        return column
    filled = column[column != ""].astype(str)
    if not len(filled) or not filled.str.fullmatch(plain).all():
        return column
    if not is_measured and (filled.str.count(r"\d").max() > EXACT_DIGITS or "-0" in set(filled)):
        return column
    return pd.to_numeric(column.astype(str).str.replace(",", ".").replace("", None))


def _write_workbook(table: pd.DataFrame, file: IO[bytes]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.cell.rich_text import CellRichText

    if len(table) >= WORKBOOK_ROWS:
        raise ValueError(
            f"a workbook cannot hold {len(table):,} rows; name a .csv or .parquet file"
        )
    book = Workbook(write_only=True)
    sheet = book.create_sheet("sets")

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        if len(value) > LONGEST_CELL:
            raise ValueError(
                f"a workbook cannot hold a cell of {len(value):,} characters; name a .csv file"
            )
        # Excel takes _x1024_ for an escaped letter, unless two runs of text part it.
        runs = re.split("(?<=_)(?=x[0-9A-Fa-f]{4}_)", ILLEGAL_CHARACTERS_RE.sub(" ", value))
        text = WriteOnlyCell(sheet, CellRichText(runs) if len(runs) > 1 else runs[0])
        text.data_type = "s"  # never a formula
        return text if value else None

    for row in (table.columns, *table.astype(object).to_numpy()):
        sheet.append(list(map(cell, row)))
    book.save(file)


def _text_bytes(table: pd.DataFrame, suffix: str, like: Table) -> bytes:
    delimiter = "\t" if suffix == ".tsv" else like.delimiter or ","
    if suffix == ".csv" and delimiter in " \t":
        delimiter = "," if like.mark == "." else ";"
    text = csv_text(table, delimiter, like.mark if like.delimiter else ".")
    if like.encoding and not like.encoding.lower().startswith("utf"):
        try:
            return text.encode(like.encoding)
        except UnicodeEncodeError:
            pass
    return utf8_for_excel(text)


def write_table(
    table: pd.DataFrame,
    path: Path,
    like: Table,
    copied: list[str],
    overwrite: bool,
    measured: Collection[str] = (),
) -> None:
    """Write xlsx, Parquet, or text in the dialect of ``like``.

    The columns that are ``copied`` from it are text, and some of them are ``measured`` traits.
    """
    check_name(path)
    suffix = path.suffix.lower()
    if suffix in (".xlsx", ".parquet"):
        typed = {name: _as_numbers(table[name], like.mark, name in measured) for name in copied}
        table = table.assign(**typed)
    with replacing(path, overwrite) as file:
        if suffix == ".xlsx":
            _write_workbook(table, file)
        elif suffix == ".parquet":
            table.to_parquet(file, index=False)
        elif suffix == ".gz":
            file.write(gzip.compress(_text_bytes(table, Path(path.stem).suffix.lower(), like)))
        else:
            file.write(_text_bytes(table, suffix, like))
