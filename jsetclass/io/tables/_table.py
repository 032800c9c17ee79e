"""A table as someone saved it, read without guessing in silence."""

import difflib
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pandas as pd

from jsetclass import _checks as checks
from jsetclass._checks import listed
from jsetclass.io.tables import _formats as formats
from jsetclass.io.tables._cells import NO_LABEL, NO_NUMBER, decimal_mark, parse_numbers, tidy

HEADER_SEARCH = 50


def _folded(name: object) -> str:
    return tidy(str(name)).casefold()


@dataclass
class Table:
    """``cells`` as they stand in the file, indexed by line, and ``notes`` on how they were read."""

    cells: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    decimal: str | None = None
    missing: frozenset[str] = frozenset()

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
        return parse_numbers(
            self.cells[self.find(name)],
            self._mark,
            self.decimal is not None,
            NO_NUMBER | self.missing,
        )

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
        return values

    def text(self, name: str) -> pd.Series:
        return self.cells[self.find(name)].map(tidy).astype(object)

    def labels(self, name: str) -> pd.Series:
        """A column as labels.

        An empty cell is an error, and so are labels that differ only by case.
        """
        name = self.find(name)
        text = self.text(name)
        folded = text.str.casefold()
        if len(blank := text.index[folded.isin(NO_LABEL | self.missing)]):
            more = f", as are {len(blank) - 1} more" if len(blank) > 1 else ""
            raise ValueError(
                f"column {name!r}, line {blank[0]}, is empty ({text[blank[0]]!r}){more}; "
                "fill it in ('unknown' will do), or delete the row"
            )
        firsts = text.drop_duplicates()
        if (twins := folded[firsts.index].duplicated(keep=False)).any():
            pair = firsts[folded[firsts.index] == folded[twins.idxmax()]]
            raise ValueError(
                f"column {name!r} has {pair.iloc[0]!r} (line {pair.index[0]}) and {pair.iloc[1]!r} "
                f"(line {pair.index[1]}), which differ only by letter case; spell them alike, or "
                "clearly apart"
            )
        return text

    def blocks(self, label: str, block: str) -> dict[str, str]:
        """Class -> block, from two columns. A class in two blocks is an error."""
        pairs = pd.DataFrame(
            {"class": self.labels(label), "block": self.labels(block)}
        ).drop_duplicates()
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
        notes.append(f"the header is on line {header_line}; the text above it was passed over")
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
        lines = formats.text_lines(path, formats.decode(path, raw, encoding, notes), delimiter)
        cells = _frame(path, _tidied(lines), expected, notes, ragged=False)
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
