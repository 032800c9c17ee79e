"""Outliers where no model can judge them: rows with a number far beyond every class."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from jsetclass._groups import Groups
from jsetclass._text.identifiers import numbers_the_rows
from jsetclass.estimators.inputs import as_frame
from jsetclass.models.outliers import Fences, fences_around


def _numbers_in(X: Any, columns: Any) -> Float[np.ndarray, "n d"]:
    chosen = as_frame(X).iloc[:, columns]
    if not all(dtype.kind in "iuf" for dtype in chosen.dtypes):
        chosen = chosen.apply(pd.to_numeric, errors="coerce")
    values = chosen.to_numpy(float, na_value=np.nan)
    return np.where(np.isinf(values), np.nan, values)


class Ranges(NamedTuple):
    """The ``fences`` of some ``columns`` of X."""

    columns: Int[np.ndarray, "d"]
    fences: Fences

    @classmethod
    def of(cls, X: Any, y: Int[np.ndarray, "n"], groups: Groups, but: list[Any]) -> "Ranges | None":
        """Of all numeric columns ``but`` these and row numbers; ``None`` if X is no dense table."""
        is_table = hasattr(X, "columns") or len(getattr(X, "shape", np.shape(X[:1]))) == 2
        if sparse.issparse(X) or not is_table:
            return None
        columns = [
            position
            for position, (name, column) in enumerate(as_frame(X).items())
            if column.dtype.kind in "iuf" and name not in but and not numbers_the_rows(name, column)
        ]
        if not columns:
            return None
        return cls(np.array(columns), fences_around(_numbers_in(X, columns), y, groups))

    def p_values(self, X: Any) -> tuple[Float[np.ndarray, "n"], Int[np.ndarray, "n"]]:
        """Each row's outlier p-value, and the column of X in which it lies furthest out."""
        p, furthest = self.fences.p_values(_numbers_in(X, self.columns))
        return p, self.columns[furthest]
