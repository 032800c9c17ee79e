"""The rows that a report describes. Its tables must not pass an interval off as a number."""

from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from jsetclass._frames import as_labels, class_numbers, spelled_cells
from jsetclass.estimators import BayesSetClassifier
from jsetclass.report._style import Estimator


def keeps_rows(estimator: Estimator) -> TypeGuard[BayesSetClassifier]:
    return isinstance(estimator, BayesSetClassifier) and estimator.kept_rows_ is not None


def varying_traits(estimator: Estimator, frame: pd.DataFrame) -> list[int]:
    """Their positions in a frame from ``as_read``. Another classifier's must be numbers."""
    others = np.flatnonzero(estimator.columns_["role"] != "trait")
    is_read = isinstance(estimator, BayesSetClassifier)
    return [
        i
        for i, (_, column) in enumerate(frame.items())
        if i not in others and (is_read or column.dtype.kind in "iuf") and column.nunique() > 1
    ]


def is_unordered(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and not column.cat.ordered


def _mark(cell: Any) -> float:
    """So that <2 comes before 2, and >2 after it, each is moved a hair to its open side."""
    if not isinstance(cell, pd.Interval):
        return cell
    if np.isinf(cell.left):
        return np.nextafter(cell.right, cell.left)
    return np.nextafter(cell.left, cell.right) if np.isinf(cell.right) else cell.mid


def marks(column: pd.Series) -> np.ndarray:
    """A number for every cell that is not missing. It will do for putting them in order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.where(column.isna(), np.nan, column.cat.codes)
    if column.dtype.kind == "O":
        return np.array(list(map(_mark, column)), float)
    return column.to_numpy(float, na_value=np.nan)


def shares(column: pd.Series) -> pd.Series:
    """Of the categories among the rows that have one, the commonest first."""
    found = column.value_counts(normalize=True)
    return found[found > 0]


def quantiles(column: pd.Series, levels: list[float]) -> list[Any]:
    """Among intervals or ranks, each is the nearest cell. With no values there are none."""
    column = column.dropna().infer_objects()
    if column.empty:
        return []
    if column.dtype.kind != "O":
        return np.quantile(marks(column), levels).tolist()
    nearest = np.round(np.multiply(levels, len(column) - 1)).astype(int)
    return spelled_cells(column.iloc[np.argsort(marks(column), kind="stable")[nearest]].tolist())


def typical(column: pd.Series) -> Any:
    return shares(column).index[0] if is_unordered(column) else quantiles(column, [0.5])[0]


class ShownRows(NamedTuple):
    """The caller's labelled rows, or else those that the model keeps."""

    X: Any
    as_read: pd.DataFrame
    y: np.ndarray
    traits: pd.DataFrame


def shown_rows(estimator: Estimator, X: Any, labels: Any) -> ShownRows | None:
    if X is None and (kept := getattr(estimator, "kept_rows_", None)) is not None:
        X, labels = kept, estimator.classes_[estimator.loo_y_[kept.index]]
    if X is None or labels is None:
        return None
    frame = as_read = estimator.as_read(X)
    y = class_numbers(as_labels(labels, len(frame)), estimator.classes_)
    shown = varying_traits(estimator, frame)
    if isinstance(estimator, BayesSetClassifier):
        frame = frame.set_axis(estimator.columns_.index, axis=1)
        in_use = set(estimator.traits_)
        shown = [i for i in shown if frame.columns[i] in in_use]
    return ShownRows(X, as_read, y, frame.iloc[:, shown])


def are_fitted(estimator: Estimator, X: Any, labels: Any) -> bool:
    """Whether the caller's rows have the classes of the fitted ones, in their order."""
    if X is None or labels is None:
        return False
    return np.array_equal(np.ravel(labels), estimator.classes_[estimator.loo_y_])
