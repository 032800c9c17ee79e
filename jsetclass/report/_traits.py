"""The traits of some rows, for tables that must not pass an interval off as a number."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jsetclass.estimators import Cells, Reading


class TraitTable(NamedTuple):
    """Both are by the trait's name."""

    cells: dict[Any, Cells]
    readings: dict[Any, Reading]

    def marks(self) -> pd.DataFrame:
        """A value for every cell that is no gap. It will do for putting them in order."""
        return pd.DataFrame({name: own.values for name, own in self.cells.items()})

    def numbers(self) -> pd.DataFrame:
        """Only the cells that were given as numbers."""
        return pd.DataFrame({name: self._numbers(name) for name in self.cells})

    def _numbers(self, name: Any) -> np.ndarray:
        values, bounds = self.cells[name]
        if bounds is None:
            return values
        return np.where(bounds.cells & ~self.readings[name].rounded(bounds), np.nan, values)

    def quantiles(self, name: Any, shares: list[float], rows: Any = slice(None)) -> list[Any]:
        """Among intervals or ranks, each is the nearest cell. With no values there are none."""
        values, bounds = self.cells[name]
        index = np.arange(len(values))[rows]
        index = index[~np.isnan(values[index])]
        if not len(index):
            return []
        if bounds is None or not np.isnan(self._numbers(name)[index]).any():
            return np.quantile(values[index], shares).tolist()
        # "<2" comes before 2, and ">2" after it.
        side = np.isinf(bounds.high[index]) * 1 - np.isinf(bounds.low[index])
        index = index[np.lexsort((side, values[index]))]
        index = index[np.round(np.multiply(shares, len(index) - 1)).astype(int)]
        return self.readings[name].spelled(Cells(values[index], bounds.take(index)))
