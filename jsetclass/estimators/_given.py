"""Another classifier's probabilities, dressed as a fitted classifier so that they can be tuned."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin

from jsetclass.estimators.inputs import as_frame, as_numbers, cell


class GivenProbabilities(ClassifierMixin, BaseEstimator):
    """A fitted classifier whose input is its output: one column of probabilities for each class."""

    # Files round their numbers, so rows this close to 1 are rescaled.
    ROUNDING = 0.02

    def __init__(self, classes: Any, cross_validated: bool = False) -> None:
        self.classes = classes
        self.cross_validated = cross_validated

    @property
    def classes_(self) -> np.ndarray:
        return np.asarray(self.classes)

    def predict_proba(self, X: Any) -> np.ndarray:
        frame = as_frame(X)
        proba = np.column_stack([as_numbers(frame.iloc[:, i]) for i in range(len(self.classes))])
        if (bad := np.argwhere(~((proba >= 0) & (proba <= 1)))).size:
            row, column = bad[0]
            raise ValueError(
                f"{cell(frame.iloc[:, column], row)} is {proba[row, column]:g}; give a "
                "probability from 0 to 1"
            )
        total = proba.sum(axis=1, keepdims=True)
        if (off := np.flatnonzero(np.abs(total - 1) > self.ROUNDING + 1e-9)).size:
            raise ValueError(
                f"the probabilities in {frame.index.name or 'row'} {frame.index[off[0]]} sum to "
                f"{total[off[0], 0]:.4g}, but must sum to 1; give a column for every class"
            )
        return proba / total
