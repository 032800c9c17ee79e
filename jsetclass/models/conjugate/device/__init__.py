"""The closed form as one JAX program: in fixed shapes, and precise in float32.

The prior and the density are those of ``conjugate``. This folder lays out rows without covariates
or groups for them. Rows are the last axis, and B is a tile of folds' priors.

``_columns`` masks the columns that a fit would drop. ``_moments`` gives the moments from which each
fold's prior is estimated, and ``_frames`` those to which it is added. ``_folds`` subtracts.
"""

from jsetclass.models.conjugate.device._columns import columns_of
from jsetclass.models.conjugate.device._folds import each_fold_left_out, each_row_left_out, fitted
from jsetclass.models.conjugate.device._frames import root_of_given_prior
from jsetclass.models.conjugate.device._moments import members, of_own_class
from jsetclass.models.conjugate.device._precision import (
    refuse_coarse,
    survives_rounding,
    too_coarse,
)
from jsetclass.models.conjugate.device._predictive import (
    Posteriors,
    direct_draws,
    downdated,
    of_new_rows,
    rows_left_out,
)

__all__ = [
    "Posteriors",
    "columns_of",
    "direct_draws",
    "downdated",
    "each_fold_left_out",
    "each_row_left_out",
    "fitted",
    "members",
    "of_new_rows",
    "of_own_class",
    "refuse_coarse",
    "root_of_given_prior",
    "rows_left_out",
    "survives_rounding",
    "too_coarse",
]
