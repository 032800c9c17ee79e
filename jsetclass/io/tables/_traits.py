"""Which columns are measurements, as their owner would judge."""

import re
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jsetclass._engine import side_by_side
from jsetclass.estimators import BELOW_LIMIT, interval_in
from jsetclass.io.tables import _names as names
from jsetclass.io.tables._cells import tidy
from jsetclass.io.tables._columns import is_numeric
from jsetclass.io.tables._reading import ROW_NAMES
from jsetclass.io.tables._table import Table

FEWEST_VALUES = 3
DERIVED = "derived from other columns, by its name"
# Patterns that need many values to show are looked for in this many rows.
ROWS_LOOKED_AT = 20_000


class Column(NamedTuple):
    name: str
    words: list[str]
    values: pd.Series  # without its empty cells
    whole: bool


def _are_dates(whole: pd.Series) -> bool:
    """Such as 20240517."""
    year, rest = np.divmod(whole.to_numpy(), 10_000)
    month, day = np.divmod(rest, 100)
    return bool(np.all((year >= 1900) & (year < 2100) & (month >= 1) & (month <= 12) & (day < 40)))


def _as_a_date(column: Column) -> str | None:
    words = set(column.words)
    if "date" in words or (column.whole and words & names.DATES and not words & names.MEASURES):
        return "a date or time, by its name"
    if re.search(r"(?<!\d)(19|20)\d\d(?!\d)", column.name) and column.values.isin([0, 1]).all():
        return "a record of one year"
    return "a date, by its values" if column.whole and _are_dates(column.values) else None


def _as_a_code(column: Column, table: Table) -> str | None:
    name, words, values, whole = column
    plain = not set(words) & names.MEASURES
    if plain and set(words) & names.IDS:
        return "an identifier, by its name"
    if not whole:
        return None
    if plain and words and words[-1] in ("no", "nr", "number", "num"):
        return "an identifier, by its name"
    if plain and set(words) & names.COUNTERS and (set(words) <= names.COUNTERS or values.is_unique):
        return "an identifier, by its name"
    if words and set(words) <= names.CATEGORIES | names.COUNTERS:
        return "a code for categories, by its name"
    if plain and re.search("seen|captur|sighting", name.lower()):
        return "a count of captures, by its name"
    counts_up = len(values) > 5 and (
        values.is_monotonic_increasing or np.ptp(values) == len(values) - 1
    )
    if values.is_unique and ((counts_up and plain) or "unnamed" in words or name == ROW_NAMES):
        return "an identifier: distinct whole numbers that count up"
    padded = table.cells[name].iloc[:200].map(tidy).astype(str).str.fullmatch(r"0\d{3,}")
    return "a code, by its leading zeros" if padded.any() else None


class Header(NamedTuple):
    """What all the columns' names say together."""

    parts: set[tuple[str, ...]]
    has_latitude: bool
    from_an_instrument: bool

    @classmethod
    def of(cls, table: Table) -> "Header":
        parts = {tuple(re.findall(r"[^\W_]+", name.lower())) for name in table.cells}
        words = {word for name in table.cells for word in names.words_of(name)}
        errors = sum(own[-1] in names.ERRORS for own in parts if own)
        return cls(parts, bool(words & {"lat", "latitude"}), errors >= 3)


def _by_other_names(column: Column, header: Header) -> str | None:
    words = column.words
    if set(words) & names.PLACES and not set(words) & names.MEASURES:
        return "a coordinate, by its name"
    if words == ["long"] and header.has_latitude:
        return "a coordinate, by its name"
    parts = re.findall(r"[^\W_]+", re.sub(r"(?<=.)(Err|SD$|SE$)", r" \1", column.name).lower())
    for place in (len(parts) - 1, 0) if len(parts) > 1 else ():
        of = tuple(parts[:place] + parts[place + 1 :])
        if parts[place].lstrip("123") in names.ERRORS and of in header.parts:
            return "the error of another column"
    if header.from_an_instrument and words in (["duration"], ["live", "time"]):
        return "a setting of the instrument"
    return DERIVED if set(words) & names.DERIVED else None


def _by_class(column: Column, y: pd.Series) -> str | None:
    """Such a column gives the class away, and a new animal will not have it."""
    values = column.values.iloc[:: len(column.values) // ROWS_LOOKED_AT + 1]
    pairs = pd.DataFrame({"value": values, "y": y[values.index]}).drop_duplicates()
    n_classes = pairs["y"].nunique()
    if len(pairs) == n_classes > 1 and len(values) >= n_classes + FEWEST_VALUES:
        return "constant within each class"
    distinct = pairs["value"].nunique()
    if not column.whole and distinct <= min(3 * n_classes, len(values) / 10):
        in_one_class = y[values.index].groupby(values).value_counts().groupby(level=0).max()
        if n_classes <= distinct and in_one_class.sum() >= 0.95 * len(values):
            return "constant within each class or subclass"
    return None


def _holds_intervals(table: Table, name: str) -> bool:
    """Beside numbers, a few other cells are slips, to be reported. With none, they make it text."""
    values, faults = table.parsed(name)
    if not len(faults):
        return False
    # The first cell spares a long column of text the whole search.
    first = tidy(table.cells[name][faults.index[0]])
    if not values.count() and not interval_in(first, lambda _: 0.0):
        return False
    intervals = len(table.intervals(name))
    slips = len(faults) - intervals
    return intervals > 0 and slips <= (values.count() + intervals) / 4 * bool(values.count())


def _why_no_trait(
    table: Table, header: Header, y: pd.Series | None, takes_missing: bool, bounds: bool, name: str
) -> str | None:
    values, faults = table.parsed(name)
    values = values.dropna()
    bounds = bounds and _holds_intervals(table, name)
    if bounds and not len(values):
        intervals = table.intervals(name)
        if intervals.nunique() == 1 or (intervals == BELOW_LIMIT).any():
            return "beyond a limit in every row"
    if not bounds and not is_numeric(table, name):
        return (
            f"text, such as {tidy(table.cells[name][faults.index[0]])!r:.40}"
            if len(faults)
            else "empty"
        )
    whole = len(values) > 0 and all(
        (part == part.round()).all() for part in (values.iloc[:9], values)
    )
    column = Column(name, names.words_of(name), values, whole)
    if why := _as_a_date(column) or _as_a_code(column, table) or _by_other_names(column, header):
        return why
    n = len(table.cells)
    if len(values) + len(faults) < (min(FEWEST_VALUES, n / 2) if takes_missing else n / 2):
        return f"mostly empty ({len(values)} of {n} rows have it)"
    if values.min() == values.max() and not len(faults):
        return "constant"
    return None if y is None or bounds or values.empty else _by_class(column, y)


def pick_traits(
    table: Table,
    taken: Collection[str],
    y: pd.Series | None = None,
    takes_missing: bool = True,
    bounds: bool = True,
) -> tuple[list[str], dict[str, str]]:
    """The columns that look like measurements, and for each other one the reason it was left.

    Unless ``takes_missing`` is true, a column that is over half empty is left. Unless the model
    takes ``bounds``, so is one that holds mostly intervals.
    """
    free = [name for name in table.cells.columns if name not in taken]
    judge = partial(_why_no_trait, table, Header.of(table), y, takes_missing, bounds)
    reasons = dict(zip(free, side_by_side(judge, free), strict=True))
    if sum(why is None for why in reasons.values()) < 2:  # the table is one of derived values
        reasons = {name: None if why == DERIVED else why for name, why in reasons.items()}
    left = {name: why for name, why in reasons.items() if why}
    return [name for name in free if name not in left], left
