"""The visible sheets of an xlsx, xls or ods workbook, with cells as the user sees them."""

import datetime
import io
import re
import zipfile
import zlib
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jsetclass._checks import listed
from jsetclass._text.cells import Percentage, folded
from jsetclass.io.tables import _formats as formats
from jsetclass.io.tables._formats import Lines
from jsetclass.io.tables._headers import HEADER_SEARCH, matches
from jsetclass.io.tables._xlsx_remarks import EXACT_DIGITS, WORKBOOK, Remarks, remarks_by_sheet

FAULTS = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError),
    *(KeyError, ValueError, SyntaxError, TypeError, RuntimeError),
)
NO_REMARKS = Remarks({}, {}, [], 0)
DATE_FIELDS = {"yyyy": "%Y", "yy": "%y", "mm": "%m", "dd": "%d"}

Corners = tuple[tuple[int, int], tuple[int, int]]
# By number, from 0.
Rows = dict[int, list[Any]]


class Sheet(NamedTuple):
    lines: formats.Lines
    notes: list[str]


def _shown(value: Any, number_format: str = "") -> Any:
    """A number keeps all its digits. One that is padded with zeros, like a ring's, is text."""
    if type(value) in (int, float):
        if "%" in re.sub(r'"[^"]*"|\\.', "", number_format):
            return Percentage(value)
        if float(value).is_integer() and abs(value) < 10**EXACT_DIGITS:
            value = int(value)
        padded = re.fullmatch("00+", number_format) and value == round(value) and value >= 0
        return f"{int(value):0{len(number_format)}}" if padded else value
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    pattern = number_format.lower().replace("\\", "").removesuffix(";@")
    # mm-dd-yy stands for the reader's own short date, which the file does not know.
    in_digits = re.fullmatch(r"(yyyy|yy|mm|dd)([-./](yyyy|yy|mm|dd)){2}", pattern)
    if type(value) is datetime.date and in_digits and pattern != "mm-dd-yy":
        return value.strftime(re.sub("[ymd]+", lambda field: DATE_FIELDS[field[0]], pattern))
    if isinstance(value, datetime.time) and not value.second:
        return value.strftime("%H:%M")
    return "" if value is None else str(value)


def _put(rows: Rows, i: int, j: int, value: Any) -> None:
    row = rows.setdefault(i, [])
    row.extend([""] * (j + 1 - len(row)))
    row[j] = value


def _sheet(rows: Rows, merged: list[Corners], hidden: list[int]) -> Sheet:
    """``merged`` holds corners, from 0. A cell merged downwards stands for each of its rows."""
    notes = []
    tall = [(top, bottom, left) for (top, left), (bottom, _) in merged if bottom > top]
    last = max(rows, default=0)
    for top, bottom, column in tall:
        for value in rows.get(top, [])[column : column + 1]:
            for i in range(top + 1, min(bottom, last) + 1):
                _put(rows, i, column, value)
    if tall:
        first = listed(sorted({top + 1 for top, _, _ in tall}))
        notes.append(f"merged cells, from line {first}, were repeated in each of their rows")
    if hidden := [n for n in hidden if any(cell != "" for cell in rows.get(n - 1, ()))]:
        notes.append(f"line {listed(hidden)} is hidden in the workbook, and was read all the same")
    return Sheet([(i + 1, rows[i]) for i in sorted(rows)], notes)


def _cells(sheet: Any, remarks: Remarks) -> Rows:
    """Empty rows are passed over, since a stray cell can put a million of them in a sheet."""
    rows = {}
    if sheet.start:
        # These rows begin at the sheet's top, and at the first column that has a value.
        left = sheet.start[1]
        for i, row in enumerate(sheet.iter_rows()):
            if row.count("") < len(row):
                shown = (
                    _shown(value, remarks.formats.get((i, j), ""))
                    for j, value in enumerate(row, left)
                )
                rows[i] = [*[""] * left, *shown]
    for (i, j), value in remarks.values.items():
        _put(rows, i, j, value)
    return rows


def _visible_sheets(raw: bytes, remarks: dict[str, Remarks]) -> dict[str, Sheet]:
    import python_calamine as calamine

    sheets = {}
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        for about in book.sheets_metadata:
            is_visible = about.visible == calamine.SheetVisibleEnum.Visible
            if is_visible and about.typ == calamine.SheetTypeEnum.WorkSheet:
                try:
                    sheet = book.get_sheet_by_name(about.name, load_merged_cells=True)
                    merged = sheet.merged_cell_ranges
                except calamine.MergedCellsNotSupported:  # an ods workbook
                    sheet, merged = book.get_sheet_by_name(about.name, load_merged_cells=False), []
                own = remarks.get(about.name, NO_REMARKS)
                sheets[about.name] = _sheet(_cells(sheet, own), merged, own.hidden_lines)
    except BaseException as error:  # a panic in its Rust is no Exception
        if isinstance(error, KeyboardInterrupt | SystemExit | MemoryError):
            raise
        raise ValueError(error) from None
    return sheets


def workbook_sheets(path: Path, raw: bytes) -> dict[str, Sheet]:
    unreadable = ValueError(
        f"{path} is not a readable xlsx, xls or ods workbook: it may be cut off, or locked by a "
        "password. Save it again as xlsx or CSV"
    )
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(b"PK") else None
    except FAULTS:
        raise unreadable from None
    if archive:
        size = sum(member.file_size for member in archive.infolist())
        formats.refuse_large(path, size, formats.MAX_UNPACKED_BYTES, "bytes unpacked")
    try:
        remarks = remarks_by_sheet(archive) if archive and WORKBOOK in archive.namelist() else {}
    except FAULTS:
        raise unreadable from None
    for name, own in remarks.items():
        if own.area > formats.MAX_CELLS:
            raise ValueError(
                f"the sheet {name!r} of {path} spans {own.area:,} cells, over the limit of "
                f"{formats.MAX_CELLS:,}; clear any stray cell far from the table, or save it as CSV"
            )
    try:
        return _visible_sheets(raw, remarks)
    except FAULTS:
        raise unreadable from None


# Which of a workbook's sheets hold the table.

ALL_SHEETS = "all"
SHEET_COLUMN = "sheet"


def chosen_sheet(
    path: Path, sheets: dict[str, Lines], wanted: str | None, usual: str | None, expected: set[str]
) -> str | None:
    """The name of the one sheet to read, or None for all of them.

    Unless one is ``wanted``, it is the one with the most expected columns. The ``usual`` choice
    settles a tie.
    """
    found = list(sheets)
    if wanted is None:
        fit = {
            name: max(matches(row, expected) for _, row in rows[:HEADER_SEARCH])
            for name, rows in sheets.items()
        }
        found = [name for name in sheets if fit[name] == max(fit.values())]
        if len(found) == 1 and SHEET_COLUMN not in expected:
            return found[0]
    choice = folded(wanted or usual or "")
    if named := [name for name in found if folded(name) == choice]:
        return named[0]
    if choice == ALL_SHEETS:
        return None
    if wanted is None and len(found) == 1:
        return found[0]
    problem = (
        f"no sheet {wanted!r} with data" if wanted else "several sheets that could be the table"
    )
    raise ValueError(
        f"{path} has {problem}; choose one of {listed(found)} with --sheet, or stack them with "
        f"--sheet {ALL_SHEETS}, which adds a column {SHEET_COLUMN!r}"
    )


def stacked(frames: dict[str, pd.DataFrame], notes: list[str]) -> pd.DataFrame:
    """The sheets' rows under each other, with each row's sheet in a last column.

    Columns are matched by name. A sheet that has none of the usual ones, such as a key to the
    abbreviations, is passed over.
    """
    spelling = {folded(name): name for cells in reversed(frames.values()) for name in cells}
    in_sheets = Counter(folded(name) for cells in frames.values() for name in cells)
    longest = max(frames.values(), key=len)
    usual = {name for name, count in in_sheets.items() if count > 1} or set(map(folded, longest))
    parts = {}
    for sheet, cells in frames.items():
        if not usual & set(map(folded, cells)):
            notes.append(
                f"the sheet {sheet!r} has none of the others' columns, and was passed over"
            )
            continue
        names = pd.Index([spelling[folded(name)] for name in cells])
        cells = cells.set_axis(names if names.is_unique else cells.columns, axis=1)
        parts[sheet] = cells.set_axis([f"{line} of {sheet}" for line in cells.index])
    cells = pd.concat(parts.values()).fillna("").rename_axis("line")
    for sheet, part in parts.items():
        if len(lacking := cells.columns.difference(part.columns, sort=False)):
            notes.append(f"the sheet {sheet!r} has no column {listed(lacking)}, so that is empty")
    name = f"workbook {SHEET_COLUMN}" if SHEET_COLUMN in in_sheets else SHEET_COLUMN
    cells[name] = pd.Series(
        [sheet for sheet in parts for _ in parts[sheet].index], cells.index, object
    )
    notes.append(
        f"the sheets {listed(parts)} were stacked, and the column {name!r} names each row's"
    )
    return cells
