"""For each left-out row, a class prior, a temperature and a b that were learnt from other rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import models
from jsetclass._groups import by_other_folds, fold_count, stratified_split
from jsetclass.estimators._records import Evidence, Fit, Weighing, proba_of
from jsetclass.estimators.inputs import class_prior_of

FOLDS = 10
# With this many folds for each number learnt, seeing a row flatters a rate by about 0.1 point.
ENOUGH_FOR_A_SMOOTH_FIT = 1000
ENOUGH_FOR_A_MINIMUM = 10_000


def folds_for(rows: Evidence, enough: int) -> Int[np.ndarray, "n"] | None:
    """Each row's fold; ``None`` if there are ``enough`` rows or groups to do without."""
    folds = fold_count(len(rows.y), rows.groups)
    if not 1 < folds < enough:
        return None
    return stratified_split(rows.y, rows.groups, min(FOLDS, folds), rows.order)


def cross_fitted(
    rows: Evidence, enough: int, learn: Callable[[Bool[np.ndarray, "n"]], Any]
) -> Float[np.ndarray, "n 1"] | None:
    fold = folds_for(rows, enough)
    return None if fold is None else by_other_folds(fold, learn)


def weighing_for(fit: Fit, class_prior: Any, temperature: float | str) -> Weighing | None:
    if not fit.source.gives_likelihoods:
        return None
    log_f, y = fit.folds.values, fit.folds.y
    shares = class_prior_of(class_prior, fit.classes, y)
    proportional = isinstance(class_prior, str) and class_prior == "proportional"
    counted = proportional and fit.model_source.prior_by_fold
    if temperature != "auto":
        return Weighing(shares, float(temperature), counted)

    def learn(others: Bool[np.ndarray, "n"] | bool) -> float:
        rows = others & (shares[y] > 0)
        return float(models.best_temperature(log_f[rows], y[rows], shares)) if rows.any() else 1.0

    by_fold = cross_fitted(fit.folds, ENOUGH_FOR_A_SMOOTH_FIT // 2, learn)
    return Weighing(shares, learn(True), counted, by_fold)


def fold_proba(folds: Evidence, weighing: Weighing | None) -> Float[np.ndarray, "n N"]:
    """Each row's probabilities, under a class prior and a temperature that have not seen it."""
    if weighing is None:
        return folds.values
    proba = weighed_without(folds, np.arange(len(folds.y)), folds.values, weighing)
    if folds.missing is not None:
        blank = folds.missing.all(axis=1)
        proba[blank] = weighing.of_rows(blank).class_prior
    return proba


def _share_left(counts: Int[np.ndarray, "N"], lost: Any) -> Float[np.ndarray, "*folds N"]:
    """A class that its fold would empty keeps the weight of one row."""
    return np.maximum(counts - lost, 1) / counts


def weighed_without(
    folds: Evidence, rows: Int[np.ndarray, "m"], log_f: Float[np.ndarray, "m N"], weighing: Weighing
) -> Float[np.ndarray, "m N"]:
    """Probabilities from likelihoods of some fold ``rows``."""
    weighing = weighing.of_rows(rows)
    if weighing.fold_temperature is None:
        proba = proba_of(log_f, weighing)
    else:
        proba = proba_of(log_f / weighing.fold_temperature[rows], weighing._replace(temperature=1))
    if not weighing.counted:
        return proba
    counts = np.bincount(folds.y)
    if (fold := folds.left_out_together) is None:
        y = folds.y[rows]
        proba[np.arange(len(y)), y] *= _share_left(counts, 1)[y]
    else:
        lost = np.zeros((fold.max() + 1, len(counts)), np.int32)
        np.add.at(lost, (fold, folds.y), 1)
        proba *= _share_left(counts, lost)[fold[rows]]
    proba /= np.einsum("ij->i", proba)[:, None]
    return proba
