"""A table as someone saved it, read without guessing in silence."""

import difflib
import io
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from jsetclass import _checks as checks
from jsetclass._checks import listed
from jsetclass.io.tables import _formats as formats
from jsetclass.io.tables._cells import NO_LABEL, NO_NUMBER, decimal_mark, parse_numbers, tidy
from jsetclass.io.tables._regular import regular_rows

HEADER_SEARCH = 50
# From this many characters on, a text file is offered to the quick reader.
LARGE_TEXT = 2**20
PASSED_OVER = "the header is on line {line}; the text above it was passed over"


def _folded(name: object) -> str:
    return tidy(str(name)).casefold()


@dataclass
class Table:
    """``cells`` as they stand in the file, indexed by line, and ``notes`` on how they were read."""

    cells: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    decimal: str | None = None
    missing: frozenset[str] = frozenset()
    _parsed: dict[str, tuple[pd.Series, pd.Series]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )
    _codes: dict[str, tuple[np.ndarray, pd.Series]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def find(self, name: object) -> str:
        """A column's name as the file spells it. Letter case and stray spaces do not matter."""
        names = list(self.cells.columns)
        if found := [own for own in names if _folded(own) == _folded(name)]:
            return found[0]
        close = difflib.get_close_matches(str(name), names, 1)
        hint = f"did you mean {close[0]!r}? " if close else ""
        raise ValueError(
            f"the file has no column {name!r}; {hint}Its columns are {listed(names, 40)}"
        )

    @cached_property
    def _mark(self) -> str:
        return self.decimal or decimal_mark(self.cells)

    def parsed(self, name: str) -> tuple[pd.Series, pd.Series]:
        """A column's numbers, and for each bad cell what is wrong with it."""
        if (name := self.find(name)) not in self._parsed:
            self._parsed[name] = parse_numbers(
                self.cells[name], self._mark, self.decimal is not None, NO_NUMBER | self.missing
            )
        return self._parsed[name]

    def numbers(self, name: str) -> pd.Series:
        """A column as numbers, with NaN for empty cells. A bad cell is an error."""
        name = self.find(name)
        values, faults = self.parsed(name)
        if len(faults):
            line = faults.index[0]
            more = (
                f" ({len(faults) - 1} more: lines {listed(faults.index[1:])})"
                if len(faults) > 1
                else ""
            )
            raise ValueError(
                f"column {name!r}, line {line}: {tidy(self.cells[name][line])!r} "
                f"{faults.iloc[0]}{more}"
            )
        return values.copy()

    def _coded(self, name: str) -> tuple[np.ndarray, pd.Series]:
        """Each cell's place among the column's spellings, which are indexed by their first line."""
        if (name := self.find(name)) not in self._codes:
            codes, distinct = self.cells[name].factorize(use_na_sentinel=False)
            merged, spellings = pd.factorize(np.array(list(map(tidy, distinct)), object))
            codes = merged[codes]
            firsts = np.searchsorted(np.maximum.accumulate(codes), np.arange(len(spellings)))
            self._codes[name] = codes, pd.Series(spellings, self.cells.index[firsts], object, name)
        return self._codes[name]

    def text(self, name: str) -> pd.Series:
        codes, spellings = self._coded(name)
        return spellings.take(codes).set_axis(self.cells.index)

    def labels(self, name: str) -> pd.Series:
        """A column as labels.

        An empty cell is an error, and so are labels that differ only by case.
        """
        codes, spellings = self._coded_labels(name)
        return spellings.take(codes).set_axis(self.cells.index)

    def _coded_labels(self, name: str) -> tuple[np.ndarray, pd.Series]:
        name = self.find(name)
        codes, firsts = self._coded(name)
        folded = firsts.str.casefold()
        if len(blank := self.cells.index[folded.isin(NO_LABEL | self.missing).to_numpy()[codes]]):
            more = f", as are {len(blank) - 1} more" if len(blank) > 1 else ""
            raise ValueError(
                f"column {name!r}, line {blank[0]}, is empty ({firsts[blank[0]]!r}){more}; "
                "fill it in ('unknown' will do), or delete the row"
            )
        if (twins := folded.duplicated(keep=False)).any():
            pair = firsts[folded == folded[twins.idxmax()]]
            raise ValueError(
                f"column {name!r} has {pair.iloc[0]!r} (line {pair.index[0]}) and {pair.iloc[1]!r} "
                f"(line {pair.index[1]}), which differ only by letter case; spell them alike, or "
                "clearly apart"
            )
        return codes, firsts

    def blocks(self, label: str, block: str) -> dict[str, str]:
        """Class -> block, from two columns. A class in two blocks is an error."""
        of_class, classes = self._coded_labels(label)
        of_block, blocks = self._coded_labels(block)
        new = ~pd.Series(of_class * len(blocks) + of_block).duplicated().to_numpy()
        pairs = pd.DataFrame(
            {"class": classes.to_numpy()[of_class[new]], "block": blocks.to_numpy()[of_block[new]]},
            self.cells.index[new],
        )
        if (torn := pairs["class"].duplicated()).any():
            rows = pairs[pairs["class"] == pairs["class"][torn.idxmax()]]
            raise ValueError(
                f"the class {rows['class'].iloc[0]!r} is in two blocks: {rows['block'].iloc[0]!r} "
                f"(line {rows.index[0]}) and {rows['block'].iloc[1]!r} (line {rows.index[1]}); "
                "give each class one block"
            )
        return dict(zip(pairs["class"], pairs["block"], strict=True))


def _matches(row: Sequence[object], expected: set[str]) -> int:
    return len(expected & {tidy(cell).casefold() for cell in row})


def _header_position(lines: formats.Lines, expected: set[str]) -> int:
    """The first line that names the most expected columns, or else the first nearly full one."""
    top = [row for _, row in lines[:HEADER_SEARCH]]
    filled = [sum(cell != "" for cell in row) for row in top]
    return max(
        range(len(top)), key=lambda i: (_matches(top[i], expected), filled[i] > max(filled) * 0.6)
    )


def _tidied(lines: formats.Lines) -> formats.Lines:
    rows = (
        (line, [tidy(cell) if isinstance(cell, str) else cell for cell in row])
        for line, row in lines
    )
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
        lines = _tidied(formats.text_lines(path, "".join(top), delimiter))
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


def _text_frame(
    path: Path, raw: bytes, text: str, delimiter: str, expected: set[str], notes: list[str]
) -> pd.DataFrame:
    if len(text) >= LARGE_TEXT:
        rows = _large_text_frame(path, raw, text, delimiter, expected, notes)
        if rows is not None:
            return rows
    lines = _tidied(formats.text_lines(path, text, delimiter))
    return _frame(path, lines, expected, notes, ragged=False)


def _sheet(path: Path, wanted: str | None, expected: set[str], notes: list[str]) -> formats.Lines:
    sheets = {
        name: rows
        for name, lines in formats.workbook_lines(path).items()
        if (rows := _tidied(lines))
    }
    if wanted is not None:
        found = [name for name in sheets if _folded(name) == _folded(wanted)]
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
    return sheets[found[0]] if sheets else []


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
    """Read CSV, TSV, xlsx or Parquet of up to 256 MB, by its content and not its name.

    Args:
        expect: column names that help to find the header line, and the sheet.
        encoding, delimiter, decimal, sheet: as needed, where the file does not show them.
            ``decimal`` is ``"point"`` or ``"comma"``.
        na: further spellings of an empty cell.
    """
    path = Path(path)
    expected = set(map(_folded, expect))
    notes = list[str]()
    checks.one_of("decimal", decimal, (None, "point", "comma"))
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(
            f"there is no file {path}; give the path of a CSV, TSV, xlsx or Parquet file"
        )
    formats.refuse_large(path, path.stat().st_size, formats.MAX_FILE_BYTES, "bytes")
    with path.open("rb") as file:
        raw = file.read(formats.MAX_FILE_BYTES + 1)
    formats.refuse_large(path, len(raw), formats.MAX_FILE_BYTES, "bytes or more")
    if raw.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")):
        raise ValueError(
            f"{path} is an old or locked workbook, a gzip or a PDF; save the table as xlsx or CSV"
        )
    if raw.startswith(b"PK\x03\x04"):
        cells = _frame(path, _sheet(path, sheet, expected, notes), expected, notes, ragged=True)
    elif raw.startswith(b"PAR1") and b"\0" in raw:
        cells = formats.parquet_frame(path).rename(columns=tidy)
        cells = cells.apply(lambda c: c if c.dtype.kind in "iuf" else c.map(tidy)).set_axis(
            range(1, len(cells) + 1)
        )
    else:
        text = formats.decode(path, raw, encoding, notes)
        cells = _text_frame(path, raw, *formats.with_delimiter(text, delimiter), expected, notes)
    if len(cells) == 0:
        raise ValueError(f"{path} has a header but no rows; give at least one")
    used = [name != "" or (cells.iloc[:, i] != "").any() for i, name in enumerate(cells.columns)]
    cells.columns = [name or f"unnamed {i + 1}" for i, name in enumerate(cells.columns)]
    cells = cells.loc[:, used].rename_axis("line")
    if (again := cells.columns.str.casefold().duplicated()).any():
        raise ValueError(
            f"the column name {listed(cells.columns[again])} is repeated; give each column its "
            "own name"
        )
    return Table(
        cells, notes, {"point": ".", "comma": ",", None: None}[decimal], frozenset(map(_folded, na))
    )
