"""Rows as the models take them: covariates beside traits, in standard units."""

from jsetclass.models.rows._copies import (
    OWN_VARIANCE,
    may_lose_columns,
    own_columns,
    repeats_outside,
)
from jsetclass.models.rows._indexing import (
    Stack,
    evenly_spaced,
    indices_by,
    most_seen_first,
    pattern_numbers,
    patterns,
    rank_in_class,
    stacks,
)
from jsetclass.models.rows._levels import Levels, checked_levels
from jsetclass.models.rows._scaling import (
    Rows,
    Scaling,
    standardise,
    unscaled,
    with_constant,
)
from jsetclass.models.rows._table import Given, as_table

__all__ = [
    "OWN_VARIANCE",
    "Given",
    "Levels",
    "Rows",
    "Scaling",
    "Stack",
    "as_table",
    "checked_levels",
    "evenly_spaced",
    "indices_by",
    "may_lose_columns",
    "most_seen_first",
    "own_columns",
    "pattern_numbers",
    "patterns",
    "rank_in_class",
    "repeats_outside",
    "stacks",
    "standardise",
    "unscaled",
    "with_constant",
]
