"""The normal and the Student-t, with covariates and missing values, as a model for ``sampling``.

``_model`` is what NUTS samples, and ``_classes`` draws it for ``models.fit``. For the array
functions, ``_units`` standardises traced rows and ``_surrogate`` finds their prior by EM. The small
matrices of rows have their own axes first, as in ``_small_matrices``.
"""

from jsetclass.models.sampling.built_in._classes import draw_classes
from jsetclass.models.sampling.built_in._model import (
    Prepared,
    draws_at,
    fold_correction,
    named_draws,
    prepared,
)
from jsetclass.models.sampling.built_in._units import RowUnits

__all__ = [
    "Prepared",
    "RowUnits",
    "draw_classes",
    "draws_at",
    "fold_correction",
    "named_draws",
    "prepared",
]
