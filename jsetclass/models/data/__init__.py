"""The rows: standard units, collinear columns, missing and censored values, and levels."""

from jsetclass.models.data._canonical import canonical_order
from jsetclass.models.data._censored import Bounds, joined_bounds
from jsetclass.models.data._collinear import (
    FEWEST_ROWS,
    independent_columns,
    is_exact_fit,
    may_lose_columns,
    precision_of,
    repeats_outside,
    rounding_variance,
)
from jsetclass.models.data._dataset import (
    Dataset,
    Levels,
    RawTable,
    Rows,
    Scaling,
    as_table,
    checked_levels,
    standardise,
    unscaled,
    with_constant,
)
from jsetclass.models.data._expectation_propagation import Sites, latent_moments
from jsetclass.models.data._indexing import (
    Padded,
    Stack,
    drawn_from_columns,
    evenly_spaced,
    indices_by,
    pattern_numbers,
    patterns,
    rank_in_class,
    stacks,
    totals_by,
)
from jsetclass.models.data._truncated import TruncatedT, log_mass, truncated_quantile

__all__ = [
    "FEWEST_ROWS",
    "Bounds",
    "Dataset",
    "Levels",
    "Padded",
    "RawTable",
    "Rows",
    "Scaling",
    "Sites",
    "Stack",
    "TruncatedT",
    "as_table",
    "canonical_order",
    "checked_levels",
    "drawn_from_columns",
    "evenly_spaced",
    "independent_columns",
    "indices_by",
    "is_exact_fit",
    "joined_bounds",
    "latent_moments",
    "log_mass",
    "may_lose_columns",
    "pattern_numbers",
    "patterns",
    "precision_of",
    "rank_in_class",
    "repeats_outside",
    "rounding_variance",
    "stacks",
    "standardise",
    "totals_by",
    "truncated_quantile",
    "unscaled",
    "with_constant",
]
