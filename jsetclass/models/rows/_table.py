"""A caller's traits and covariates as one checked table."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jsetclass import _checks as checks
from jsetclass.models.intervals import Bounds, checked_bounds


class RawTable(NamedTuple):
    """Covariates and traits side by side. The first q columns are the covariates."""

    table: Float[np.ndarray, "n q+d"]
    q: int
    bounds: Bounds | None


def as_table(X: Any, covariates: Any, bounds: Any = None) -> RawTable:
    """Whatever X holds in a bounded cell, the table has the interval's mark."""
    X = np.asarray(checks.numeric("X", X), np.float64)
    if X.ndim != 2 or X.shape[1] == 0:
        raise ValueError(f"X has shape {X.shape}; give a table of rows by traits")
    if bounds := checked_bounds(bounds, X.shape):
        X = np.where(bounds.cells, bounds.marks(), X)
    if np.isinf(X).any():
        row, column = np.argwhere(np.isinf(X))[0]
        raise ValueError(f"X is infinite in row {row}, column {column}; correct it, or make it NaN")
    if covariates is None:
        return RawTable(X, 0, bounds)
    covariates = checks.in_range("covariates", covariates)
    if covariates.ndim not in (1, 2) or len(covariates) != len(X):
        raise ValueError(
            f"covariates has shape {covariates.shape}; give one row for each of X's {len(X)}"
        )
    table = np.column_stack([covariates, X])
    q = table.shape[1] - X.shape[1]
    return RawTable(table, q, bounds and bounds.padded(q))
