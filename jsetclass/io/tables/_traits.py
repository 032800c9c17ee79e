"""Which columns are measurements, as their owner would judge."""

import re
from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jsetclass._engine import side_by_side
from jsetclass._text import names
from jsetclass._text.cells import ONCE_A_NUMBER, tidy
from jsetclass._text.names import ENOUGH_FOR_A_PATTERN, count_up
from jsetclass.estimators.inputs import BELOW_LIMIT, interval_in
from jsetclass.io.tables._columns import as_categorical_trait, is_numeric
from jsetclass.io.tables._reading import ROW_NAMES
from jsetclass.io.tables._table import Table

FEWEST_VALUES = 3
DERIVED = "derived from other columns, by its name"
# Patterns that need many values to show are looked for in this many rows.
ROWS_LOOKED_AT = 20_000
YEARS = (1900, 2050)
# Counts of scales, vertebrae or ovules stay below this, and at most this share of them is distinct.
LARGEST_COUNT = 300
COUNTS_DISTINCT = 0.7
# Ringers' and hunters' age codes have no more values than this. Ages in years or days have more.
AGE_CODES = 12
# Measurements with this many digits hardly ever coincide.
LONG_CODE = 100_000
MOST_CATEGORIES = 50
MOST_STATES = 9
# So many columns with one name and a number are landmarks or channels, and no place on a map.
FEWEST_IN_A_SERIES = 4


class FileColumn(NamedTuple):
    name: str
    words: list[str]
    values: pd.Series  # without its empty cells
    whole: bool


def _are_dates(whole: pd.Series) -> bool:
    """Such as 20240517."""
    year, rest = np.divmod(whole.to_numpy(), 10_000)
    month, day = np.divmod(rest, 100)
    return bool(np.all((year >= 1900) & (year < 2100) & (month >= 1) & (month <= 12) & (day < 40)))


def _as_a_date(column: FileColumn) -> str | None:
    words, values = set(column.words), column.values
    plain = not words & names.MEASURES
    if "date" in words or (column.whole and words & names.DATES and plain):
        return "a date or time, by its name"
    if re.search(r"(?<!\d)(19|20)\d\d(?!\d)", column.name) and values.isin([0, 1]).all():
        return "a record of one year"
    if (
        column.whole
        and plain
        and len(values) >= ENOUGH_FOR_A_PATTERN
        and values.between(*YEARS).all()
    ):
        return "a year, by its values"
    return "a date, by its values" if column.whole and _are_dates(values) else None


def _come_in_runs(values: pd.Series) -> bool:
    """Whether equal values stand together in the file, as those of one nest or one batch do."""
    return bool((values.diff() != 0).sum() <= 1.2 * values.nunique())


def _look_like_counts(values: pd.Series) -> bool:
    """Small numbers that many animals share, in no order."""
    is_shared = values.nunique() <= COUNTS_DISTINCT * len(values)
    return bool(is_shared and values.max() < LARGEST_COUNT and not _come_in_runs(values))


def _code_by_name(column: FileColumn) -> str | None:
    name, words, values, whole = column
    plain = not set(words) & names.MEASURES
    if plain and set(words) & names.IDS and (whole or words[-1] in names.IDS):
        return "an identifier, by its name"
    is_of_a_ring = set(words) <= names.COUNTERS | names.OF_A_RING and set(words) & names.OF_A_RING
    if is_of_a_ring and set(words) & names.RINGS:
        return "a series or size of rings, by its name"
    if not whole or not plain or not words:
        return None
    if set(words) <= names.COUNTERS or (set(words) & names.COUNTERS and values.is_unique):
        return "an identifier, by its name"
    if words == ["age"] and values.nunique() > AGE_CODES:
        return None
    if set(words) <= names.CATEGORIES | names.COUNTERS:
        return "a code for categories, by its name"
    if words[-1] in names.NUMBER and (set(words) & names.ANIMALS or not _look_like_counts(values)):
        return "an identifier, by its name and its values"
    return (
        "a count of captures, by its name"
        if re.search("seen|captur|sighting", name.lower())
        else None
    )


def _code_by_values(column: FileColumn, table: Table) -> str | None:
    name, words, values, whole = column
    if not whole:
        return None
    plain = not set(words) & names.MEASURES
    if values.is_unique:
        if (plain and count_up(values)) or "unnamed" in words or name == ROW_NAMES:
            return "an identifier: distinct whole numbers that count up"
    elif plain and len(values) >= ENOUGH_FOR_A_PATTERN:
        counts = values.value_counts()
        if len(counts) > 2 and counts.nunique() == 1 and np.ptp(values) == len(counts) - 1:
            return "an identifier: consecutive numbers, each as frequent as the next"
        if len(counts) > ENOUGH_FOR_A_PATTERN and (values.diff() == 1).mean() > 0.5:
            return "an identifier: whole numbers that mostly count up"
        is_exact = (values % 5 != 0).mean() > 0.5
        if is_exact and values.max() >= LONG_CODE and len(counts) <= len(values) / 5:
            return "a code: long numbers that many rows share"
    padded = table.cells[name].iloc[:200].map(tidy).astype(str).str.fullmatch(r"0\d{3,}")
    return "a code, by its leading zeros" if padded.any() else None


class NameClues(NamedTuple):
    """What all the columns' names say together.

    Those ``in_series`` differ only by a number. The words ``with_both_axes`` stand beside a
    latitude in one name and beside a longitude in another, as in start_lat and start_lon.
    """

    parts: set[tuple[str, ...]]
    with_both_axes: set[frozenset[str]]
    in_series: set[str]
    from_an_instrument: bool

    @classmethod
    def of(cls, table: Table) -> "NameClues":
        parts = {tuple(re.findall(r"[^\W_]+", name.lower())) for name in table.cells}
        words = [frozenset(names.words_of(name)) for name in table.cells]
        errors = sum(own[-1] in names.ERRORS for own in parts if own)
        stems = table.cells.columns.str.replace(r"\d+", "", regex=True)
        counts = stems.value_counts()
        in_series = set(table.cells.columns[stems.isin(counts.index[counts >= FEWEST_IN_A_SERIES])])
        north, east = (
            {own - axis for own in words if own & axis}
            for axis in (names.LATITUDES, names.LONGITUDES)
        )
        return cls(parts, north & east, in_series, errors >= 3)


def _is_a_coordinate(column: FileColumn, header: NameClues) -> bool:
    """One word will not do: it may be of a landmark, or of a lateral or long part of the animal."""
    words = set(column.words)
    if column.name in header.in_series or words & names.MEASURES:
        return False
    if words & names.PLACES and words <= names.PLACES | names.DEGREES:
        return True
    if words & names.ALSO_OF_ANIMALS:
        rest = frozenset(words - names.ALSO_OF_ANIMALS)
        return "elevation" not in words and rest in header.with_both_axes
    return bool(words & names.PLACES) and not (column.whole and _look_like_counts(column.values))


def _by_other_names(column: FileColumn, header: NameClues) -> str | None:
    words = column.words
    if _is_a_coordinate(column, header):
        return "a coordinate, by its name"
    parts = re.findall(r"[^\W_]+", re.sub(r"(?<=.)(Err|SD$|SE$)", r" \1", column.name).lower())
    for place in (len(parts) - 1, 0) if len(parts) > 1 else ():
        of = tuple(parts[:place] + parts[place + 1 :])
        if parts[place].lstrip("123") in names.ERRORS and of in header.parts:
            return "the error of another column"
    if header.from_an_instrument and words in (["duration"], ["live", "time"]):
        return "a setting of the instrument"
    return DERIVED if set(words) & names.DERIVED else None


def _by_class(column: FileColumn, y: pd.Series) -> str | None:
    """Such a column gives the class away, and a new animal will not have it."""
    values = column.values.iloc[:: len(column.values) // ROWS_LOOKED_AT + 1]
    pairs = pd.DataFrame({"value": values, "y": y[values.index]}).drop_duplicates()
    n_classes = pairs["y"].nunique()
    distinct = pairs["value"].nunique()
    if len(pairs) == n_classes > 1 and len(values) >= n_classes + FEWEST_VALUES:
        # A key's character is present or absent in several classes. A code has a value for each.
        has_states = column.whole and values.min() == 0 and values.max() <= MOST_STATES
        is_a_character = has_states and distinct < n_classes
        return None if is_a_character else "constant within each class"
    # A small count may truly tell the classes apart. A few large or fractional values do not vary
    # as a measurement would: they are a class's mean, or a series of rings.
    is_a_count = column.whole and (values.max() < LARGEST_COUNT or _are_steps(values))
    if not is_a_count and distinct <= min(3 * n_classes, len(values) / 10):
        in_one_class = y[values.index].groupby(values).value_counts().groupby(level=0).max()
        if n_classes <= distinct and in_one_class.sum() >= 0.95 * len(values):
            return "constant within each class or subclass"
    return None


def _are_steps(values: pd.Series) -> bool:
    """Whether the values fill most steps of a scale, as coarsely read measurements do."""
    gaps = np.diff(np.unique(values))
    return bool(
        len(gaps) > 1 and np.median(gaps) == gaps.min() and gaps.sum() <= 2 * gaps.min() * len(gaps)
    )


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
    table: Table,
    header: NameClues,
    y: pd.Series | None,
    takes_missing: bool,
    name: str,
) -> str | None:
    values, faults = table.parsed(name)
    values = values.dropna()
    has_intervals = _holds_intervals(table, name)
    if has_intervals and not len(values):
        intervals = table.intervals(name)
        if intervals.nunique() == 1 or (intervals == BELOW_LIMIT).any():
            return "beyond a limit in every row"
        values = pd.Series([end for own in intervals for end in (own.left, own.right)])
        values = values[np.isfinite(values)]
    bounds = takes_missing and has_intervals
    if not bounds and not is_numeric(table, name):
        if not len(faults):
            return "empty"
        kind = "intervals, which this model cannot take" if has_intervals else "text"
        return f"{kind}, such as {tidy(table.cells[name][faults.index[0]])!r:.40}"
    whole = len(values) > 0 and all(
        (part == part.round()).all() for part in (values.iloc[:9], values)
    )
    column = FileColumn(name, names.words_of(name), values, whole)
    if why := (
        _as_a_date(column)
        or _code_by_name(column)
        or _code_by_values(column, table)
        or _by_other_names(column, header)
    ):
        return why
    values = table.parsed(name)[0].dropna()
    n = len(table.cells)
    if len(values) + len(faults) < (min(FEWEST_VALUES, n / 2) if takes_missing else n / 2):
        return f"mostly empty ({len(values)} of {n} rows have it)"
    if values.min() == values.max() and not len(faults):
        return "constant"
    return None if y is None or bounds or values.empty else _by_class(column, y)


def holds_text(table: Table, name: str) -> bool:
    """Whether a column is one of words, and not of numbers or intervals."""
    has_words = len(table.parsed(name)[1]) > 0
    return has_words and not is_numeric(table, name) and not _holds_intervals(table, name)


def pick_categorical_traits(table: Table, taken: Collection[str], y: pd.Series) -> list[str]:
    """The text columns that could describe an animal: a few categories, which rows share.

    By its name, none tells where, when or by whom a row was measured. None follows from the class,
    as a genus does, and the class follows from none.
    """
    found = []
    for name in table.cells.columns.drop(list(taken)):
        if set(names.words_of(name)) & names.CIRCUMSTANCES or not holds_text(table, name):
            continue
        text = as_categorical_trait(table, name, []).dropna()
        count = text.nunique()
        is_shared = 1 < count <= min(MOST_CATEGORIES, len(text) / FEWEST_VALUES)
        if is_shared and not text.str.fullmatch(ONCE_A_NUMBER).all():
            pairs = pd.DataFrame({"text": text, "y": y[text.index]}).drop_duplicates()
            gives_the_class_away = pairs["text"].is_unique or pairs["y"].is_unique
            found += [name] * (not gives_the_class_away)
    return found


def pick_traits(
    table: Table,
    taken: Collection[str],
    y: pd.Series | None = None,
    takes_missing: bool = True,
) -> tuple[list[str], dict[str, str]]:
    """The columns that look like measurements, and for each other one the reason it was left.

    Unless ``takes_missing`` is true, a column that is over half empty is left. So is one that
    holds mostly intervals, since such a model takes none of those either.
    """
    free = [name for name in table.cells.columns if name not in taken]
    judge = partial(_why_no_trait, table, NameClues.of(table), y, takes_missing)
    reasons = dict(zip(free, side_by_side(judge, free), strict=True))
    if sum(why is None for why in reasons.values()) < 2:  # the table is one of derived values
        reasons = {name: None if why == DERIVED else why for name, why in reasons.items()}
    left = {name: why for name, why in reasons.items() if why}
    return [name for name in free if name not in left], left
