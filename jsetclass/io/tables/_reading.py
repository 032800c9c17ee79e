"""A table as someone saved it, read without guessing in silence."""

import io
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from jsetclass import _checks as checks
from jsetclass._checks import listed
from jsetclass._text.cells import folded, shows_another_mark, tidy
from jsetclass._text.names import names_a_row
from jsetclass.io.tables import _formats as formats, _headers as headers
from jsetclass.io.tables._long import widened
from jsetclass.io.tables._regular import regular_rows
from jsetclass.io.tables._table import Table
from jsetclass.io.tables._text import decode, text_lines, with_delimiter
from jsetclass.io.tables._workbooks import chosen_sheet, stacked, workbook_sheets

# From this many characters on, a text file is offered to the quick reader.
LARGE_TEXT = 2**20
ROW_NAMES = "row name"
LAYOUTS = ("wide", "auto", "long", "transposed", "two-headers")
MARKS = {"point": ".", "comma": ",", None: None}


def _tidied_cell(cell: object) -> object:
    return tidy(cell) if isinstance(cell, str) else cell


def _tidied(lines: formats.Lines) -> formats.Lines:
    rows = ((line, list(map(_tidied_cell, row))) for line, row in lines)
    return [(line, row) for line, row in rows if any(cell != "" for cell in row)]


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


@dataclass
class _Reader:
    """Turns one file's lines into cells under a header.

    ``expected`` holds folded column names. Lines that cannot be read go to ``faults``, if that is
    a list. ``units`` are by folded name: those of an earlier file, and those under this header.
    """

    path: Path
    expected: set[str]
    layout: str
    faults: list[str] | None
    units: dict[str, str]
    notes: list[str] = field(default_factory=list)

    def _is_transposed(self, lines: formats.Lines) -> bool:
        if self.layout == "auto":
            return headers.has_header_down_the_side(lines, self.expected)
        return self.layout == "transposed"

    def _without_overlong(self, body: formats.Lines, width: int) -> formats.Lines:
        overlong = {line: len(row) for line, row in body if any(cell != "" for cell in row[width:])}
        if not overlong:
            return body
        line, *more = overlong
        fault = (
            f"{self.path}, line {line}, has {overlong[line]} cells but the header has {width}; put "
            "quotes around a cell that holds the delimiter (a decimal comma, say), or name the "
            "extra column" + f" (also in line {listed(more, 20)})" * bool(more)
        )
        if self.faults is None or len(overlong) > len(body) / 2:
            raise ValueError(fault)
        self.faults.append(fault)
        return [(line, row) for line, row in body if line not in overlong]

    def _under_header(
        self, cells: pd.DataFrame, lines: formats.Lines, header: headers.Header
    ) -> pd.DataFrame:
        self.notes += header.notes(lines)
        header_rows = [row for _, row in lines[header.first : header.last + 1]]
        return headers.without_repeated_header(cells, header_rows, self.notes)

    def frame(self, lines: formats.Lines, ragged: bool) -> pd.DataFrame:
        """A workbook's lines are ``ragged``: they end at their last value."""
        if not lines:
            raise ValueError(f"{self.path} is empty; give a table with a header line and rows")
        if self._is_transposed(lines):
            lines, ragged = headers.transposed(lines), True
            self.notes.append(
                "the table has its traits in rows and was transposed, so a line's number is that "
                "of a column in the file"
            )
        header = headers.find_header(lines, self.expected, self.layout)
        width = max(len(row) for _, row in lines[header.first :]) if ragged else len(header.names)
        body = self._without_overlong(lines[header.last + 1 :], width)
        names, *rows = ((row + [""] * width)[:width] for _, row in [(0, header.names), *body])
        cells = pd.DataFrame(rows, [line for line, _ in body], names, dtype=object)
        cells = self._under_header(cells, lines, header)
        if not ragged:
            self._note_short({line: len(row) for line, row in body}, names)
        return cells

    def _note_short(self, lengths: dict[int, int], names: list[Any]) -> None:
        named = max(i for i, name in enumerate(names) if name != "") + 1
        if short := [line for line, length in lengths.items() if length < named]:
            self.notes.append(
                f"line {listed(short)} has fewer cells than the header; the last ones were taken "
                "as empty"
            )

    def _large_text(self, raw: bytes, text: str, delimiter: str) -> pd.DataFrame | None:
        """The header is found as in any file, and the rows under it are read at once."""
        top = list(islice(io.StringIO(text[:LARGE_TEXT], newline=""), 4 * headers.HEADER_SEARCH))
        try:
            lines = _tidied(text_lines(self.path, "".join(top[:-1]), delimiter))
        except ValueError:
            return None
        if len(lines) < headers.HEADER_SEARCH or self._is_transposed(lines):
            return None
        header = headers.find_header(lines, self.expected, self.layout)
        if header.last + 1 == len(lines):
            return None
        first_line = lines[header.last + 1][0]
        is_as_saved = len(raw) == len(text) and text.isascii()
        utf8 = raw if is_as_saved else text.encode(errors="surrogatepass")
        start = len("".join(top[: first_line - 1]).encode(errors="surrogatepass"))
        if (found := regular_rows(utf8, start, delimiter, len(header.names), first_line)) is None:
            return None
        cells = self._under_header(found[0].set_axis(header.names, axis=1), lines, header)
        self._note_short(found[1], header.names)
        return cells

    def text(self, raw: bytes, text: str, delimiter: str) -> pd.DataFrame:
        if len(text) >= LARGE_TEXT and (rows := self._large_text(raw, text, delimiter)) is not None:
            return self.named(rows)
        lines = _tidied(text_lines(self.path, text, delimiter))
        if _has_row_names(lines, delimiter):
            self.notes.append(
                "every row has one cell more than the header, so the first was taken as the row's "
                "name, as R writes it"
            )
            lines[0][1].insert(0, ROW_NAMES)
        return self.named(self.frame(lines, ragged=False))

    def parquet(self, raw: bytes) -> pd.DataFrame:
        cells = formats.parquet_frame(self.path, raw).rename(columns=tidy)
        cells = cells.apply(
            lambda c: c if c.dtype.kind in "iuf" else c.map(_tidied_cell).astype(object)
        )
        return self.named(cells.set_axis(range(1, len(cells) + 1)))

    def workbook(self, raw: bytes, wanted: str | None, usual: str | None) -> pd.DataFrame:
        book = workbook_sheets(self.path, raw)
        sheets = {name: rows for name, one in book.items() if (rows := _tidied(one.lines))}
        if not sheets:
            return self.frame([], ragged=True)
        if (name := chosen_sheet(self.path, sheets, wanted, usual, self.expected)) is not None:
            if len(sheets) > 1:
                self.notes.append(f"the table was read from the sheet {name!r}")
            self.notes += book[name].notes
            return self.named(self.frame(sheets[name], ragged=True))
        frames = {}
        for name, lines in sheets.items():
            one = replace(self, notes=book[name].notes)
            if len(cells := one.frame(lines, ragged=True)):
                frames[name] = one.named(cells)
            else:
                one.notes.append("it has no rows under a header, and was passed over")
            self.notes += [f"in the sheet {name!r}, {note}" for note in one.notes]
        return stacked(frames, self.notes) if frames else self.named(pd.DataFrame())

    def named(self, cells: pd.DataFrame) -> pd.DataFrame:
        if len(cells) == 0:
            raise ValueError(f"{self.path} has a header but no rows; give at least one")
        return headers.with_distinct_names(
            headers.without_units(cells, self.notes, self.units), self.notes
        )


def read_table(
    path: str | os.PathLike[str],
    *,
    expect: Iterable[object] = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    na: Iterable[str] = (),
    not_na: Iterable[str] = (),
    layout: str = "wide",
    usual: Mapping[str, Any] | None = None,
    faults: list[str] | None = None,
) -> Table:
    """Read text, xlsx, xls, ods or Parquet, by its content and not by its name.

    The limits are 256 MB for a file, 1 GB for an unpacked workbook, and 50 million cells of Parquet
    or xlsx. A large CSV with overlong lines or cells of several lines is read line by line, and far
    more slowly.

    Args:
        path: the file, which may be packed by gzip or zip. ``-`` is standard input.
        expect: column names that help to find the header line, the sheet and the layout.
        encoding: such as ``"cp1250"``. By default it is detected.
        delimiter: one character. By default it is detected.
        decimal: ``"point"`` or ``"comma"``. By default it is detected.
        sheet: a workbook's sheet. ``"all"`` stacks all sheets, and adds a column ``sheet``.
        na: further spellings of an empty cell.
        not_na: spellings such as ``"NA"`` that are labels here, and not empty cells.
        layout: ``"wide"`` has a row for each animal under one header line. ``"long"`` has a line
            for each measurement, ``"transposed"`` a line for each trait, and ``"two-headers"`` a
            header of two lines. ``"auto"`` tells them apart.
        usual: the ``encoding``, ``delimiter``, ``decimal`` and ``sheet`` of an earlier file, which
            settle only what this one leaves in doubt; as ``percent``, what 1% was as a number in
            each of its columns of percentages; and its columns' ``units``, which must not change.
        faults: a list that takes the errors about single lines, which are then passed over.

    Returns:
        The table's cells, with methods that read a column as numbers or as labels.

    Examples:
        >>> _ = Path("birds.csv").write_text("species;wing\\nreed;66,5\\nmarsh;68,0\\n")
        >>> read_table("birds.csv").numbers("wing").tolist()
        [66.5, 68.0]
    """
    checks.one_of("decimal", decimal, (None, "point", "comma"))
    checks.one_of("layout", layout, LAYOUTS)
    usual = usual or {}
    units = {folded(name): unit for name, unit in usual.get("units", {}).items()}
    reader = _Reader(Path(path), set(map(folded, expect)), layout, faults, units)
    raw = formats.file_bytes(reader.path)
    if raw.startswith(b"%PDF"):
        raise ValueError(f"{path} is a PDF; save the table as xlsx or CSV")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        cells = reader.workbook(raw, sheet, usual.get("sheet"))
        delimiter = encoding = None
    elif raw.startswith(b"PAR1") and b"\0" in raw:
        cells = reader.parquet(raw)
        delimiter = encoding = None
    else:
        text, encoding = decode(reader.path, raw, encoding, usual.get("encoding"), reader.notes)
        text, delimiter = with_delimiter(text, delimiter, usual.get("delimiter"))
        cells = reader.text(raw, text, delimiter)
    mark = MARKS[decimal or usual.get("decimal")]
    if mark and not decimal and shows_another_mark(cells, mark):
        mark = None
    table = Table(
        cells,
        reader.notes,
        mark,
        frozenset(map(folded, na)),
        delimiter,
        encoding,
        frozenset(map(folded, not_na)),
        usual.get("percent"),
        reader.units,
    )
    if layout in ("auto", "long"):
        return widened(table, reader.expected, asked=layout == "long")
    return table
