"""Which of a workbook's sheets hold the table."""

from collections import Counter
from pathlib import Path

import pandas as pd

from jsetclass._checks import listed
from jsetclass._text.cells import folded
from jsetclass.io.tables._formats import Lines
from jsetclass.io.tables._headers import HEADER_SEARCH, matches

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
