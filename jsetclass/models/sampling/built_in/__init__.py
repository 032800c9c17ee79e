"""The normal and the Student-t, with covariates and missing values, as a model for ``sampling``.

``_model`` is what NUTS samples. ``_normal`` draws it from the statistics of complete normal rows,
and finds their folds. Any other rows are prepared for it by ``_rows`` in the array functions, and
by ``_classes`` in ``models.fit``.
"""

from jsetclass.models.sampling.built_in._classes import draw_classes
from jsetclass.models.sampling.built_in._model import draws_at, named_draws
from jsetclass.models.sampling.built_in._normal import fit, sampled_folds
from jsetclass.models.sampling.built_in._rows import (
    log_jacobian,
    own_priors,
    prepared,
    standard_rows,
)

__all__ = [
    "draw_classes",
    "draws_at",
    "fit",
    "log_jacobian",
    "named_draws",
    "own_priors",
    "prepared",
    "sampled_folds",
    "standard_rows",
]
