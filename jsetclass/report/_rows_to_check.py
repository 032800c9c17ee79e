"""Fitted rows that may hold a mistake: a wild value, or an improbable label."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jsetclass.estimators._base import SetEstimator, record_of
from jsetclass.estimators._records import Record
from jsetclass.estimators._types import Column, Data
from jsetclass.models.outliers import entry_errors
from jsetclass.report._traits import ShownRows, shown_rows

# A row is worth a second look if its own class is this improbable.
IMPROBABLE = 0.02

# The row's number, the trait, its value, and the reason in words.
Finding = tuple[int, object, float, str]


def _wild_values(record: Record, rows: ShownRows | None) -> Iterator[tuple[int, object, float]]:
    if rows is None or rows.fitted is None or not record.fit.folds.kept:
        return
    values = rows.traits.numbers().dropna(axis=1, how="all")
    if not values.size:
        return
    columns = record.fit.columns
    covariates = columns.encoded_covariates(columns.frame(rows.X))
    strata = record.fit.model_source.model.strata(covariates, rows.y)
    for i, j in np.argwhere(entry_errors(values.to_numpy(), strata, covariates)):
        yield rows.fitted[i], values.columns[j], values.iat[i, j]


def _entry_errors(record: Record, rows: ShownRows | None) -> Iterator[Finding]:
    """Those that the fit has set aside, and any other values that are far from their class."""
    found = {(row, trait): value for row, trait, value in _wild_values(record, rows)}
    for row, trait, value, _ in zip(*record.fit.entry_errors or (), strict=True):
        found[row, record.fit.columns.trait_name(trait)] = value
    for (row, trait), value in sorted(found.items(), key=lambda item: item[0][0]):
        yield row, trait, value, f"{trait} is {value:g}, far from its class"


def _improbable_labels(record: Record) -> Iterator[Finding]:
    y = record.fit.folds.y
    proba = record.tuning.loo_proba
    own = proba[np.arange(len(y)), y]
    # A class of one or two rows is improbable without them, through no fault of theirs.
    can_tell = ((np.bincount(y, minlength=proba.shape[1]) > 2) & record.tuning.possible)[y]
    odd = np.flatnonzero((own < IMPROBABLE) & (proba.max(axis=1) > 0.5) & can_tell)
    for row in odd[np.argsort(own[odd])]:
        other = record.fit.classes[proba[row].argmax()]
        yield row, None, np.nan, f"it looks like {other} ({proba[row].max():.0%})"


def findings(record: Record, rows: ShownRows | None) -> pd.DataFrame:
    found = [*_entry_errors(record, rows), *_improbable_labels(record)]
    table = pd.DataFrame(found, columns=["row", "trait", "value", "reason"]).astype({"row": int})
    table.insert(0, "true_class", record.fit.classes[record.fit.folds.y[table["row"]]])
    return table.set_index("row")


def rows_to_check(
    estimator: SetEstimator, X: Data | None = None, y: Column | None = None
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
    return findings(record_of(estimator), shown_rows(estimator, X, y))
