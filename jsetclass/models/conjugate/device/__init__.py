"""The normal family's leave-one-out as one JAX program of fixed shapes.

It is the twin of ``data`` and ``conjugate``, for rows without covariates or groups.
Small matrices have their own axes first and a batch last, so that a CPU's vectors and a GPU's
threads run along the batch. B is a tile of folds' priors, and m the rows that share one.

Nearly all folds come from subtracting moments (``_priors``, ``_predictive``). The few for which
that would leave only rounding are fitted afresh (``_refits``, ``_from_rows``).
"""

from jsetclass.models.conjugate.device._algebra import (
    applied,
    diagonal,
    identity,
    log_gamma_ratio,
    marginal_distance,
    outer,
    product,
    summed,
    whitening,
)
from jsetclass.models.conjugate.device._columns import columns_of
from jsetclass.models.conjugate.device._folds import folds_under_given_prior, folds_under_own_priors
from jsetclass.models.conjugate.device._from_rows import (
    posteriors_from_rows,
    root_of_default_prior,
    root_of_given_prior,
    rows_left_out,
)
from jsetclass.models.conjugate.device._moments import members, of_own_class
from jsetclass.models.conjugate.device._precision import refuse_coarse, too_coarse
from jsetclass.models.conjugate.device._predictive import (
    Posteriors,
    direct_draws,
    downdated,
    of_new_rows,
)
from jsetclass.models.conjugate.device._priors import Others, priors_of
from jsetclass.models.conjugate.device._refits import FoldInputs, each_fold_afresh

__all__ = [
    "FoldInputs",
    "Others",
    "Posteriors",
    "applied",
    "columns_of",
    "diagonal",
    "direct_draws",
    "downdated",
    "each_fold_afresh",
    "folds_under_given_prior",
    "folds_under_own_priors",
    "identity",
    "log_gamma_ratio",
    "marginal_distance",
    "members",
    "of_new_rows",
    "of_own_class",
    "outer",
    "posteriors_from_rows",
    "priors_of",
    "product",
    "refuse_coarse",
    "root_of_default_prior",
    "root_of_given_prior",
    "rows_left_out",
    "summed",
    "too_coarse",
    "whitening",
]
