"""Where a file's header is, and what it calls the columns.

``expected`` holds the folded names of the columns that the caller is looking for.
"""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import pandas as pd

from jsetclass._checks import listed
from jsetclass._text.cells import NO_NUMBER, folded, tidy
from jsetclass._text.units import is_unit, spelled_alike
from jsetclass.io.tables._formats import Lines

HEADER_SEARCH = 50
STARTS_AS_A_NUMBER = r"[-+.,<>]*\d"


class Header(NamedTuple):
    """The columns' names, and the positions of the header's first and last line."""

    names: list[str]
    first: int
    last: int

    def notes(self, lines: Lines) -> list[str]:
        first, last = lines[self.first][0], lines[self.last][0]
        notes = []
        if self.first:
            notes.append(f"the header is on line {first}; the text above it was passed over")
        if last > first:
            notes.append(f"lines {first} and {last} were joined as one header")
        return notes


def matches(names: Sequence[object], expected: set[str]) -> int:
    return len(expected & {folded(tidy(name)) for name in names})


def _is_word(cell: Any) -> bool:
    return folded(cell) not in NO_NUMBER and not re.match(STARTS_AS_A_NUMBER, tidy(cell))


def _repeats(names: Sequence[Any]) -> int:
    names = [name for name in names if name != ""]
    return len(names) - len(set(names))


def _joined(upper: list[Any], lower: list[Any]) -> list[str]:
    """A name in the upper line spans the empty cells to its right, as a merged cell does."""
    names, spanning = [], ""
    for above, below in zip_longest(map(tidy, upper), map(tidy, lower), fillvalue=""):
        spanning = above or (spanning if below else "")
        names.append(below if below == spanning else f"{spanning} {below}".strip())
    return names


def _are_units(row: list[Any], numeric: list[bool]) -> bool:
    said = [(str(cell), over) for cell, over in zip(row, numeric, strict=False) if cell != ""]
    return any(is_unit(cell) for cell, _ in said) and all(
        (is_unit(cell) and over_numbers) or re.fullmatch(r"-+|\(\D*\)|\[\D*\]|[Uu]nits?", cell)
        for cell, over_numbers in said
    )


def _numeric_columns(rows: list[list[Any]]) -> list[bool]:
    return [
        any(re.match(STARTS_AS_A_NUMBER, str(cell)) for cell in column)
        for column in zip_longest(*rows, fillvalue="")
    ]


def _is_second_header(upper: list[Any], lower: list[Any], rows: list[list[Any]]) -> bool:
    """Whether a line has words above the numbers, which are no units, and no value of the rows."""
    numeric = _numeric_columns(rows)
    over_numbers = [
        cell
        for above, cell, is_numeric in zip_longest(upper, lower, numeric, fillvalue="")
        if is_numeric and cell not in ("", above)
    ]
    is_like_a_row = any(
        cell in column
        for cell, column in zip(lower, zip_longest(*rows, fillvalue=""), strict=False)
        if cell != ""
    )
    return (
        len(over_numbers) > 1
        and all(map(_is_word, over_numbers))
        and not is_like_a_row
        and not _repeats(_joined(upper, lower))
        and not _are_units(lower, numeric)
    )


def find_header(lines: Lines, expected: set[str], layout: str) -> Header:
    """The first line that names the most expected columns, or else the first nearly full one.

    A neighbouring line joins it if that is asked for, or if the layout is "auto" and it looks so.
    """
    top = [row for _, row in lines[:HEADER_SEARCH]]
    filled = [sum(cell != "" for cell in row) for row in top]
    at = max(
        range(len(top)), key=lambda i: (matches(top[i], expected), filled[i] > max(filled) * 0.6)
    )
    single = Header(list(map(tidy, top[at])), at, at)
    pairs = [
        Header(_joined(top[i], top[i + 1]), i, i + 1) for i in (at, at - 1) if 0 <= i < len(top) - 2
    ]
    if layout == "two-headers":
        of_words = [pair for pair in pairs if not any(_numeric_columns([top[pair.last]]))]
        return max(of_words or pairs or [single], key=lambda one: matches(one.names, expected))
    for pair in pairs if layout == "auto" else ():
        gain = matches(pair.names, expected) - matches(single.names, expected)
        if pair.first == at:
            looks_so = _is_second_header(top[at], top[at + 1], top[at + 2 :])
        else:
            looks_so = filled[at - 1] > 1 and _repeats(single.names) > 0 == _repeats(pair.names)
        if gain > 0 or (gain == 0 and looks_so):
            return pair
    return single


def has_header_down_the_side(lines: Lines, expected: set[str]) -> bool:
    """Whether the first column names what is expected, and no line does so as a header would."""
    top = [row for _, row in lines[:HEADER_SEARCH]]
    side = [row[0] for _, row in lines]
    if _repeats(side) or not (down := matches(side, expected)):
        return False
    best = max(top, key=lambda row: matches(row, expected))
    names = {cell for cell in best[1:] if _is_word(cell)}
    holds_values = len(best) > 2 and len(names) <= (len(best) - 1) / 2 and not _is_ordered(best[1:])
    return down > matches(best, expected) or (down == matches(best, expected) and holds_values)


def _is_ordered(cells: list[Any]) -> bool:
    """As the wavelengths of a spectrum are, which make a header of numbers."""
    numbers = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce")
    in_order = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
    return bool(numbers.is_unique and in_order)


def transposed(lines: Lines) -> Lines:
    """Each column as a line, under the column's number."""
    columns = zip_longest(*(row for _, row in lines), fillvalue="")
    return [(n, list(cells)) for n, cells in enumerate(columns, 1) if set(cells) != {""}]


def without_units(cells: pd.DataFrame, notes: list[str], found: dict[str, str]) -> pd.DataFrame:
    """Drop a first row that holds only units, above numbers. They must agree with ``found``."""
    first = cells.iloc[0].tolist()
    if not _are_units(first, _numeric_columns(cells.iloc[1:HEADER_SEARCH].to_numpy().tolist())):
        return cells
    for name, cell in zip(cells.columns, map(str, first), strict=True):
        unit = spelled_alike(cell)
        if is_unit(cell) and (other := found.setdefault(folded(name), unit)) != unit:
            raise ValueError(
                f"column {name!r} is in {cell}, by line {cells.index[0]}, but was in {other} in "
                "the fitted table or an earlier sheet; convert it"
            )
    units = ", ".join(str(cell) for cell in first if cell != "")
    notes.append(f"line {cells.index[0]} holds units ({units}), and was passed over")
    return cells.iloc[1:]


def without_repeated_header(
    cells: pd.DataFrame, header_rows: list[list[Any]], notes: list[str]
) -> pd.DataFrame:
    """Files that were joined end to end, or set out for printing, have their header again."""
    again = cells.index[:0]
    for row in header_rows:
        said = [(i, cell) for i, cell in enumerate(row[: cells.shape[1]]) if cell != ""]
        # A line of numbers could equal a header of numbers by chance.
        rest = cells if len(said) > 1 and any(_is_word(cell) for _, cell in said) else cells[:0]
        for i, cell in said:
            rest = rest[rest.iloc[:, i] == cell] if len(rest) else rest
        again = again.union(rest.index)
    if not len(again):
        return cells
    notes.append(f"line {listed(again)} repeats the header, and was passed over")
    return cells.drop(again)


def numbered(name: str, number: int) -> str:
    """The name of one of several columns that the file calls alike."""
    return f"{name} ({number})"


def unnumbered(name: str) -> str:
    return re.sub(r" \(\d+\)$", "", name)


def with_distinct_names(cells: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Number the columns that have no name or a repeated one. Wholly empty ones go."""
    used = [name != "" or (cells.iloc[:, i] != "").any() for i, name in enumerate(cells.columns)]
    names = [name or f"unnamed {i + 1}" for i, name in enumerate(cells.columns)]
    for name in [name for name, count in Counter(names).items() if count > 1]:
        free = (numbered(name, n) for n in range(1, 2 * len(names)))
        free = (new for new in free if new not in cells.columns)
        places = [i for i, own in enumerate(names) if own == name]
        for place in places:
            names[place] = next(free)
        notes.append(
            f"the column name {name!r} is repeated, so those columns are called "
            f"{listed(names[place] for place in places)}"
        )
    cells = cells.set_axis(names, axis=1).loc[:, used].rename_axis("line")
    if (alike := cells.columns.str.casefold().duplicated(keep=False)).any():
        notes.append(f"the columns {listed(cells.columns[alike])} differ only by letter case")
    return cells
