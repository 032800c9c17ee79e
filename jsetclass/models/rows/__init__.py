"""Rows as the models take them: covariates beside traits, in standard units."""

from jsetclass.models.rows._copies import (
    FEWEST_ROWS,
    is_exact_fit,
    may_lose_columns,
    own_columns,
    precision_of,
    repeats_outside,
    rounding_variance,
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
from jsetclass.models.rows._scaling import Rows, Scaling, standardise, unscaled, with_constant
from jsetclass.models.rows._table import RawTable, as_table

__all__ = [
    "FEWEST_ROWS",
    "Levels",
    "RawTable",
    "Rows",
    "Scaling",
    "Stack",
    "as_table",
    "checked_levels",
    "evenly_spaced",
    "indices_by",
    "is_exact_fit",
    "may_lose_columns",
    "most_seen_first",
    "own_columns",
    "pattern_numbers",
    "patterns",
    "precision_of",
    "rank_in_class",
    "repeats_outside",
    "rounding_variance",
    "stacks",
    "standardise",
    "unscaled",
    "with_constant",
]
