"""A table as someone saved it, read without guessing in silence."""

import io
import os
import re
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path

import pandas as pd

from jsetclass import _checks as checks
from jsetclass._checks import listed
from jsetclass.io.tables import _formats as formats
from jsetclass.io.tables._cells import folded, tidy
from jsetclass.io.tables._encodings import decode
from jsetclass.io.tables._names import names_a_row
from jsetclass.io.tables._regular import regular_rows
from jsetclass.io.tables._table import Table
from jsetclass.io.tables._text import text_lines, with_delimiter
from jsetclass.io.tables._units import is_unit
from jsetclass.io.tables._workbooks import workbook_sheets

HEADER_SEARCH = 50
# From this many characters on, a text file is offered to the quick reader.
LARGE_TEXT = 2**20
PASSED_OVER = "the header is on line {line}; the text above it was passed over"
ROW_NAMES = "row name"


def _matches(row: Sequence[object], expected: set[str]) -> int:
    return len(expected & {tidy(cell).casefold() for cell in row})


def _header_position(lines: formats.Lines, expected: set[str]) -> int:
    """The first line that names the most expected columns, or else the first nearly full one."""
    top = [row for _, row in lines[:HEADER_SEARCH]]
    filled = [sum(cell != "" for cell in row) for row in top]
    return max(
        range(len(top)), key=lambda i: (_matches(top[i], expected), filled[i] > max(filled) * 0.6)
    )


def _tidied_cell(cell: object) -> object:
    return tidy(cell) if isinstance(cell, str) else cell


def _tidied(lines: formats.Lines) -> formats.Lines:
    rows = ((line, list(map(_tidied_cell, row))) for line, row in lines)
    return [(line, row) for line, row in rows if any(cell != "" for cell in row)]


def _frame(
    path: Path, lines: formats.Lines, expected: set[str], notes: list[str], ragged: bool
) -> pd.DataFrame:
    if not lines:
        raise ValueError(f"{path} is empty; give a table with a header line and rows")
    position = _header_position(lines, expected)
    header_line, header = lines[position]
    body = lines[position + 1 :]
    if position:
        notes.append(PASSED_OVER.format(line=header_line))
    width = max(len(row) for _, row in lines[position:]) if ragged else len(header)
    for line, row in body:
        if len(row) > width and any(cell != "" for cell in row[width:]):
            raise ValueError(
                f"{path}, line {line}, has {len(row)} cells but the header has {width}; put "
                "quotes around a cell that holds the delimiter (a decimal comma, say), or name "
                "the extra column"
            )
    named = max(i for i, name in enumerate(header) if name != "") + 1
    if not ragged and (short := [line for line, row in body if len(row) < named]):
        notes.append(
            f"line {listed(short)} has fewer cells than the header; the last ones were taken as "
            "empty"
        )
    names, *rows = ((row + [""] * width)[:width] for row in (header, *(row for _, row in body)))
    return pd.DataFrame(rows, [line for line, _ in body], list(map(tidy, names)), dtype=object)


def _large_text_frame(
    path: Path, raw: bytes, text: str, delimiter: str, expected: set[str], notes: list[str]
) -> pd.DataFrame | None:
    """The header is found as in any file, and the rows under it are read at once."""
    top = list(islice(io.StringIO(text[:LARGE_TEXT], newline=""), 4 * HEADER_SEARCH))[:-1]
    try:
        lines = _tidied(text_lines(path, "".join(top), delimiter))
    except ValueError:
        return None
    if len(lines) < HEADER_SEARCH:
        return None
    position = _header_position(lines, expected)
    header = lines[position][1]
    if position + 1 == len(lines):
        return None
    first_line = lines[position + 1][0]
    is_as_saved = len(raw) == len(text) and text.isascii()
    utf8 = raw if is_as_saved else text.encode(errors="surrogatepass")
    start = len("".join(top[: first_line - 1]).encode(errors="surrogatepass"))
    if (rows := regular_rows(utf8, start, delimiter, len(header), first_line)) is None:
        return None
    if position:
        notes.append(PASSED_OVER.format(line=lines[position][0]))
    return rows.set_axis(header, axis=1)


def _has_row_names(lines: formats.Lines, delimiter: str) -> bool:
    """A delimiter at each row's end, or a decimal comma in each, would also give one cell more."""
    if len(lines) < 2 or any(len(row) != len(lines[0][1]) + 1 for _, row in lines[1:]):
        return False
    first = [row[0] for _, row in lines[1:]]
    if "" in first or len(set(first)) < len(first):
        return False
    if delimiter != "," and any(row[-1] for _, row in lines[1:]):
        return True
    from_one = first == [str(n + 1) for n in range(len(first))]
    return from_one and not names_a_row(lines[0][1][0])


def _text_frame(
    path: Path, raw: bytes, text: str, delimiter: str, expected: set[str], notes: list[str]
) -> pd.DataFrame:
    if len(text) >= LARGE_TEXT:
        rows = _large_text_frame(path, raw, text, delimiter, expected, notes)
        if rows is not None:
            return rows
    lines = _tidied(text_lines(path, text, delimiter))
    if _has_row_names(lines, delimiter):
        notes.append(
            "every row has one cell more than the header, so the first was taken as the row's "
            "name, as R writes it"
        )
        lines[0][1].insert(0, ROW_NAMES)
    return _frame(path, lines, expected, notes, ragged=False)


def _sheet(
    path: Path, raw: bytes, wanted: str | None, expected: set[str], notes: list[str]
) -> formats.Lines:
    book = workbook_sheets(path, raw)
    sheets = {name: rows for name, one in book.items() if (rows := _tidied(one.lines))}
    if wanted is not None:
        found = [name for name in sheets if folded(name) == folded(wanted)]
    else:
        fit = {
            name: max(_matches(row, expected) for _, row in rows[:HEADER_SEARCH])
            for name, rows in sheets.items()
        }
        found = [name for name in sheets if fit[name] == max(fit.values())]
    if sheets and len(found) != 1:
        problem = (
            "several sheets that could be the table" if found else f"no sheet {wanted!r} with data"
        )
        raise ValueError(
            f"{path} has {problem}; choose one of {listed(found or sheets)} with --sheet"
        )
    if len(sheets) > 1:
        notes.append(f"the table was read from the sheet {found[0]!r}")
    if not sheets:
        return []
    notes += book[found[0]].notes
    return sheets[found[0]]


def _without_units(cells: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Drop a first row that holds only units, above numbers."""
    said = [i for i, cell in enumerate(cells.iloc[0]) if cell != ""]
    below = cells.iloc[1:HEADER_SEARCH, said].astype(str)
    units = [str(cell) for cell in cells.iloc[0, said]]
    numeric = [column.str.match(r"[-+.,]*\d").any() for _, column in below.items()]
    if not any(map(is_unit, units)) or not all(
        (is_unit(unit) and over_numbers) or re.fullmatch(r"-+|\(\D*\)|\[\D*\]|[Uu]nits?", unit)
        for unit, over_numbers in zip(units, numeric, strict=True)
    ):
        return cells
    notes.append(f"line {cells.index[0]} holds units ({', '.join(units)}), and was passed over")
    return cells.iloc[1:]


def _named(cells: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    used = [name != "" or (cells.iloc[:, i] != "").any() for i, name in enumerate(cells.columns)]
    cells.columns = [name or f"unnamed {i + 1}" for i, name in enumerate(cells.columns)]
    cells = cells.loc[:, used].rename_axis("line")
    if (again := cells.columns.duplicated()).any():
        raise ValueError(
            f"the column name {listed(cells.columns[again])} is repeated; give each column its "
            "own name"
        )
    if (alike := cells.columns.str.casefold().duplicated(keep=False)).any():
        notes.append(f"the columns {listed(cells.columns[alike])} differ only by letter case")
    return cells


def read_table(
    path: str | os.PathLike[str],
    *,
    expect: Iterable[object] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    na: Iterable[str] = (),
) -> Table:
    """Read text, xlsx, xls, ods or Parquet of up to 256 MB, by its content and not its name.

    It may be packed by gzip. The path ``-`` is standard input.

    Args:
        expect: column names that help to find the header line, and the sheet.
        encoding, delimiter, decimal, sheet: as needed, where the file does not show them.
            ``decimal`` is ``"point"`` or ``"comma"``.
        na: further spellings of an empty cell.
    """
    path = Path(path)
    expected = set(map(folded, expect))
    notes = list[str]()
    checks.one_of("decimal", decimal, (None, "point", "comma"))
    raw = formats.file_bytes(path)
    if raw.startswith(b"%PDF"):
        raise ValueError(f"{path} is a PDF; save the table as xlsx or CSV")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        lines = _sheet(path, raw, sheet, expected, notes)
        cells = _frame(path, lines, expected, notes, ragged=True)
        delimiter = encoding = None
    elif raw.startswith(b"PAR1") and b"\0" in raw:
        cells = formats.parquet_frame(path, raw).rename(columns=tidy)
        cells = cells.apply(
            lambda c: c if c.dtype.kind in "iuf" else c.map(_tidied_cell).astype(object)
        )
        cells = cells.set_axis(range(1, len(cells) + 1))
        delimiter = encoding = None
    else:
        text, encoding = decode(path, raw, encoding, notes)
        text, delimiter = with_delimiter(text, delimiter)
        cells = _text_frame(path, raw, text, delimiter, expected, notes)
    if len(cells) == 0:
        raise ValueError(f"{path} has a header but no rows; give at least one")
    cells = _named(_without_units(cells, notes), notes)
    mark = {"point": ".", "comma": ",", None: None}[decimal]
    return Table(cells, notes, mark, frozenset(map(folded, na)), delimiter, encoding)
