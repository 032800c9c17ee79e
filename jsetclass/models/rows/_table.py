"""A caller's traits and covariates as one checked table."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jsetclass import _checks as checks


def as_table(X: Any, covariates: Any) -> tuple[Float[np.ndarray, "n q+d"], int]:
    """Covariates and traits side by side, and the number of covariates."""
    X = np.asarray(checks.numeric("X", X), np.float64)
    if X.ndim != 2 or X.shape[1] == 0:
        raise ValueError(f"X has shape {X.shape}; give a table of rows by traits")
    if np.isinf(X).any():
        row, column = np.argwhere(np.isinf(X))[0]
        raise ValueError(f"X is infinite in row {row}, column {column}; correct it, or make it NaN")
    if covariates is None:
        return X, 0
    covariates = checks.in_range("covariates", covariates)
    if covariates.ndim not in (1, 2) or len(covariates) != len(X):
        raise ValueError(
            f"covariates has shape {covariates.shape}; give one row for each of X's {len(X)}"
        )
    table = np.column_stack([covariates, X])
    return table, table.shape[1] - X.shape[1]
