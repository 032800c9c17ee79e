"""The rows that a report describes. Its tables must not pass an interval off as a number."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jsetclass.estimators._base import SetEstimator, record_of
from jsetclass.estimators.diagnostics import kept_table
from jsetclass.estimators.inputs import Cells, Reading, as_labels, class_numbers
from jsetclass.report._regions import varying_traits


class TraitTable(NamedTuple):
    """Both are by the trait's name."""

    cells: dict[Any, Cells]
    readings: dict[Any, Reading]

    def marks(self) -> pd.DataFrame:
        """A value for every cell that is not missing. It will do for putting them in order."""
        return pd.DataFrame({name: self._marks(name) for name in self.cells})

    def _marks(self, name: Any) -> np.ndarray:
        """So that <2 comes before 2, and >2 after it, each is moved a hair to its open side."""
        values, bounds = self.cells[name]
        if bounds is None:
            return values
        open_side = np.where(np.isinf(bounds.low), -np.inf, np.inf)
        return np.where(bounds.one_sided, np.nextafter(values, open_side), values)

    def numbers(self) -> pd.DataFrame:
        """Only the cells that were given as numbers."""
        return pd.DataFrame({name: self._numbers(name) for name in self.cells})

    def _numbers(self, name: Any) -> np.ndarray:
        values, bounds = self.cells[name]
        if self.readings[name].categories:
            return np.full(len(values), np.nan)
        if bounds is None:
            return values
        return np.where(bounds.cells & ~self.readings[name].rounded(bounds), np.nan, values)

    def shares(self, name: Any, rows: Any = slice(None)) -> pd.Series:
        """Of a categorical trait's categories among the rows that have one, the commonest first."""
        cells = pd.Series(self.readings[name].as_given(Cells(self.cells[name].values[rows])))
        shares = cells.value_counts(normalize=True)
        return shares[shares > 0]

    def typical(self, name: Any) -> Any:
        if self.readings[name].categories:
            return self.shares(name).index[0]
        return self.quantiles(name, [0.5])[0]

    def quantiles(self, name: Any, shares: list[float], rows: Any = slice(None)) -> list[Any]:
        """Among intervals or ranks, each is the nearest cell. With no values there are none."""
        values, bounds = self.cells[name]
        index = np.arange(len(values))[rows]
        index = index[~np.isnan(values[index])]
        if not len(index):
            return []
        if bounds is None or not np.isnan(self._numbers(name)[index]).any():
            return np.quantile(values[index], shares).tolist()
        index = index[np.argsort(self._marks(name)[index], kind="stable")]
        index = index[np.round(np.multiply(shares, len(index) - 1)).astype(int)]
        return self.readings[name].spelled(Cells(values[index], bounds.take(index)))


class ShownRows(NamedTuple):
    """The caller's labelled rows, or else those that the model keeps."""

    X: Any
    labels: Any
    y: np.ndarray
    traits: TraitTable
    fitted: np.ndarray | None  # their numbers among the fitted rows, if they are such


def shown_rows(estimator: SetEstimator, X: Any, labels: Any) -> ShownRows | None:
    fit = record_of(estimator).fit
    fitted = None
    if X is None and (kept := kept_table(record_of(estimator))):
        X, labels, fitted = kept.X, fit.classes[kept.y], kept.rows
    if X is None or labels is None:
        return None
    columns = fit.columns
    frame = columns.frame(X)
    y = class_numbers(as_labels(labels, len(frame)), fit.classes)
    if fitted is None and np.array_equal(y, fit.folds.y):
        fitted = np.arange(len(y))
    in_use = getattr(estimator, "traits_", None)
    shown = [i for i in varying_traits(columns, frame) if not in_use or columns.name(i) in in_use]
    traits = TraitTable(
        {columns.name(i): columns.read(frame, i) for i in shown},
        {columns.name(i): columns.reading(i) for i in shown},
    )
    return ShownRows(X, labels, y, traits, fitted)
