"""The visible sheets of a workbook, with cells as the user sees them.

calamine reads xls and ods. xlsx goes through openpyxl, which tells a cell's format and formula.
"""

import datetime
import io
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from jsetclass._checks import listed
from jsetclass.io.tables import _formats as formats

FAULTS = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    ValueError,
    SyntaxError,
    TypeError,
    OSError,
)
DATE_FIELDS = {"yyyy": "%Y", "yy": "%y", "mm": "%m", "dd": "%d"}


class Sheet(NamedTuple):
    lines: formats.Lines
    notes: list[str]


def _shown(value: Any, number_format: str = "") -> Any:
    """A number keeps all its digits. One that is padded with zeros, like a ring's, is text."""
    if type(value) in (int, float):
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


def _sheet(rows: list[list[Any]], merged: Any, hidden: list[int]) -> Sheet:
    """``merged`` holds corners, from 0. A cell merged downwards stands for each of its rows."""
    notes = []
    tall = [(top, bottom, left) for (top, left), (bottom, _) in merged or () if bottom > top]
    for top, bottom, column in tall:
        if top < len(rows) and column < len(rows[top]):
            for row in rows[top + 1 : bottom + 1]:
                row.extend([""] * (column + 1 - len(row)))
                row[column] = rows[top][column]
    if tall:
        first = listed(sorted({top + 1 for top, _, _ in tall}))
        notes.append(f"merged cells, from line {first}, were repeated in each of their rows")
    if hidden := [n for n in hidden if n <= len(rows) and any(cell != "" for cell in rows[n - 1])]:
        notes.append(f"line {listed(hidden)} is hidden in the workbook, and was read all the same")
    return Sheet(list(enumerate(rows, 1)), notes)


def _xlsx(raw: bytes, archive: zipfile.ZipFile) -> dict[str, Sheet]:
    import openpyxl
    from openpyxl.reader.workbook import WorkbookParser
    from openpyxl.utils import range_boundaries
    from openpyxl.utils.escape import unescape

    # Programs that cannot calculate write 0 for each formula, and ask Excel to mend that.
    stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))

    def cell(saved: Any, formula: Any) -> Any:
        value = saved.value
        unsaved = (value is None and saved.data_type != "str") or (stale and value == 0)
        if formula.data_type == "f" and unsaved:
            return f"{formula.value} (a formula with no saved value)"
        return (
            unescape(value) if isinstance(value, str) else _shown(value, saved.number_format or "")
        )

    parser = WorkbookParser(archive, "xl/workbook.xml")
    parser.parse()
    members = {sheet.name: relation.target for sheet, relation in parser.find_sheets()}
    values = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    formulas = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)
    sheets = {}
    for sheet, twin in zip(values.worksheets, formulas.worksheets, strict=True):
        if sheet.sheet_state == "visible":
            sheet.reset_dimensions()
            twin.reset_dimensions()
            rows = [list(map(cell, *pair)) for pair in zip(sheet.rows, twin.rows, strict=True)]
            # A read-only sheet tells neither of these.
            xml = archive.read(members[sheet.title])
            ranges = re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', xml)
            boxes = [range_boundaries(found.decode()) for found in ranges]
            merged = [((r - 1, c - 1), (last_r - 1, last_c - 1)) for c, r, last_c, last_r in boxes]
            hidden = re.findall(rb'row (?=[^>]*hidden="(?:1|true)")[^>]*?\br="(\d+)"', xml)
            sheets[sheet.title] = _sheet(rows, merged, list(map(int, hidden)))
    return sheets


def _by_calamine(raw: bytes) -> dict[str, Sheet]:
    import python_calamine as calamine

    sheets = {}
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        for about in book.sheets_metadata:
            if about.visible == calamine.SheetVisibleEnum.Visible:
                sheet = book.get_sheet_by_name(about.name)
                rows = [list(map(_shown, row)) for row in sheet.to_python(skip_empty_area=False)]
                sheets[about.name] = _sheet(rows, sheet.merged_cell_ranges, [])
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
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles
            is_xlsx = archive and "xl/workbook.xml" in archive.namelist()
            return _xlsx(raw, archive) if archive and is_xlsx else _by_calamine(raw)
    except FAULTS:
        raise unreadable from None
