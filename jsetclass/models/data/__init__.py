"""The rows: standard units, collinear columns, missing and censored values, and levels."""

from jsetclass._indexing import (
    Padded,
    Stack,
    drawn_from_columns,
    evenly_spaced,
    indices_by,
    kinds_of_rows,
    pattern_numbers,
    patterns,
    rank_in_class,
    stacks,
    totals_by,
)
from jsetclass.models.data._canonical import canonical_order
from jsetclass.models.data._censored import Bounds, joined_bounds
from jsetclass.models.data._collinear import (
    Standardiser,
    columns_of,
    columns_of_incomplete,
    own_variances,
    reach_of,
)
from jsetclass.models.data._dataset import (
    Dataset,
    Levels,
    RawTable,
    Rows,
    Scaling,
    Sizes,
    as_table,
    checked_levels,
    standardise,
    unscaled,
    with_constant,
)
from jsetclass.models.data._expectation_propagation import Sites, latent_moments
from jsetclass.models.data._precision import refuse_coarse, survives_rounding, too_coarse
from jsetclass.models.data._truncated import TruncatedT, log_mass, truncated_quantile

__all__ = [
    "Bounds",
    "Dataset",
    "Levels",
    "Padded",
    "RawTable",
    "Rows",
    "Scaling",
    "Sites",
    "Sizes",
    "Stack",
    "Standardiser",
    "TruncatedT",
    "as_table",
    "canonical_order",
    "checked_levels",
    "columns_of",
    "columns_of_incomplete",
    "drawn_from_columns",
    "evenly_spaced",
    "indices_by",
    "joined_bounds",
    "kinds_of_rows",
    "latent_moments",
    "log_mass",
    "own_variances",
    "pattern_numbers",
    "patterns",
    "rank_in_class",
    "reach_of",
    "refuse_coarse",
    "stacks",
    "standardise",
    "survives_rounding",
    "too_coarse",
    "totals_by",
    "truncated_quantile",
    "unscaled",
    "with_constant",
]
