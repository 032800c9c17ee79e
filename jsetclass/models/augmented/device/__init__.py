"""Missing values, covariates and the Student-t, as a model for ``sampling``.

It is the traced twin of ``augmented``. ``_units`` standardises the rows, ``_surrogate`` finds the
prior by EM, and ``_model`` is what NUTS then samples. The small matrices of rows have their own
axes first, as in ``_small_matrices``.
"""

from jsetclass.models.augmented.device._model import (
    Prepared,
    draws_at,
    fold_correction,
    named_draws,
    prepared,
)
from jsetclass.models.augmented.device._units import RowUnits

__all__ = ["Prepared", "RowUnits", "draws_at", "fold_correction", "named_draws", "prepared"]
