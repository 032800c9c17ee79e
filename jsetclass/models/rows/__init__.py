"""Rows as the models take them: covariates beside traits, in standard units."""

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
    OWN_VARIANCE,
    Rows,
    Scaling,
    may_lose_columns,
    own_columns,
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
    "stacks",
    "standardise",
    "unscaled",
    "with_constant",
]
