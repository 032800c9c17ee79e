"""Columns that tell which row or which animal it is, and not what it is like."""

import numpy as np
import pandas as pd

from jsetclass._text import names

# Fewer values than this can fall into the pattern of a code by chance.
ENOUGH_FOR_A_PATTERN = 20
# Measurements that lay so close together would coincide this often, on average.
EXPECTED_TIES = 7.0


def count_up(distinct: pd.Series) -> bool:
    """Whether distinct whole numbers run as row numbers or rings do, in any order."""
    n, span = len(distinct), float(np.ptp(distinct))
    if n > 5 and (distinct.is_monotonic_increasing or span == n - 1):
        return True
    if n < ENOUGH_FOR_A_PATTERN:
        return False
    return bool(n**2 / 2 >= EXPECTED_TIES * span or np.median(np.diff(np.sort(distinct))) == 1)


def numbers_the_rows(name: object, column: pd.Series) -> bool:
    """Whether each row has a whole number of its own, which by name or pattern measures nothing."""
    words = set(names.words_of(str(name)))
    if column.dtype.kind not in "iuf" or words & names.MEASURES:
        return False
    for values in (column.iloc[:100].dropna(), column.dropna()):
        if not (values == values.round()).all() or not values.is_unique:
            return False
    is_named = bool(words & (names.IDS | names.COUNTERS | {"unnamed"})) and len(values) > 5
    return is_named or (len(values) >= ENOUGH_FOR_A_PATTERN and count_up(values))


def names_animals(name: object) -> bool:
    words = set(names.words_of(str(name)))
    nouns = names.ANIMALS | {"sample"}
    return bool(words & nouns) and words <= nouns | names.IDS | names.COUNTERS


def names_a_kind(name: object) -> bool:
    """Such as a species, a site or a day, which many animals share."""
    kinds = (names.CATEGORIES | names.DATES | names.PLACES) - names.ANIMALS - {"nest"}
    return bool(set(names.words_of(str(name))) & kinds)
