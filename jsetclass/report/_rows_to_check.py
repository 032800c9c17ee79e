"""Fitted rows that may hold a mistake: a wild value, or an improbable label."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jsetclass.estimators import BayesSetClassifier
from jsetclass.estimators._types import Column, Data
from jsetclass.report._style import Estimator
from jsetclass.report._traits import are_fitted

# A row is worth a second look if its own class is this improbable.
IMPROBABLE = 0.02

# The row's number, the trait, its value, and the reason in words.
Finding = tuple[int, object, float, str]


def _entry_errors(estimator: Estimator, X: Any, y: Any) -> Iterator[Finding]:
    if isinstance(estimator, BayesSetClassifier):
        found = estimator.entry_errors(X if are_fitted(estimator, X, y) else None)
        for row, trait, value in found.itertuples():
            yield row, trait, value, f"{trait} is {value:g}, far from its class"


def _improbable_labels(estimator: Estimator) -> Iterator[Finding]:
    y, proba = estimator.loo_y_, estimator.loo_proba_
    own = proba[np.arange(len(y)), y]
    possible = np.greater(getattr(estimator, "class_prior_", 1), 0)
    # A class of one or two rows is improbable without them, through no fault of theirs.
    can_tell = ((np.bincount(y, minlength=proba.shape[1]) > 2) & possible)[y]
    odd = np.flatnonzero((own < IMPROBABLE) & (proba.max(axis=1) > 0.5) & can_tell)
    for row in odd[np.argsort(own[odd])]:
        other = estimator.classes_[proba[row].argmax()]
        yield row, None, np.nan, f"it looks like {other} ({proba[row].max():.0%})"


def rows_to_check(
    estimator: Estimator, X: Data | None = None, y: Column | None = None
) -> pd.DataFrame:
    """Every fitted value that looks like an entry error, and every label that looks wrong.

    Args:
        estimator: a fitted estimator.
        X: the rows that it was fitted on, (n, d). By default only those that the model keeps are
            searched for entry errors.
        y: their classes, (n,).

    Returns:
        A frame with a line for each finding: the ``true_class``, the ``trait`` and ``value`` of a
        wild cell, and the ``reason`` in words. Its index is the row's position in ``loo_table()``.

    Examples:
        >>> import jsetclass as jsc
        >>> X, y, blocks = jsc.datasets.load_penguins()
        >>> X.iloc[5, 0] = 389
        >>> clf = jsc.BayesSetClassifier(blocks, inference="exact").fit(X, y)
        >>> rows_to_check(clf, X, y)["reason"].iloc[0]
        'bill_length_mm is 389, far from its class'
    """
    found = [*_entry_errors(estimator, X, y), *_improbable_labels(estimator)]
    table = pd.DataFrame(found, columns=["row", "trait", "value", "reason"]).astype({"row": int})
    table.insert(0, "true_class", estimator.classes_[estimator.loo_y_[table["row"]]])
    return table.set_index("row")
