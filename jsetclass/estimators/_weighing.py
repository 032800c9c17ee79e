"""The class prior and the temperature: of the whole fit, and of each fold."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import models
from jsetclass.estimators._cross_fitting import ENOUGH_FOR_A_SMOOTH_FIT, cross_fitted
from jsetclass.estimators._records import Evidence, Fit, ModelSource, Weighing
from jsetclass.estimators._settings import class_prior_of


def weighing_for(fit: Fit, class_prior: Any, temperature: float | str) -> Weighing | None:
    if not isinstance(fit.source, ModelSource):
        return None
    log_f, y = fit.folds[:2]
    shares = class_prior_of(class_prior, fit.classes, y)
    proportional = isinstance(class_prior, str) and class_prior == "proportional"
    counted = proportional and fit.source.prior_by_fold
    if temperature != "auto":
        return Weighing(shares, float(temperature), counted)

    def learn(others: Bool[np.ndarray, "n"]) -> float:
        return models.best_temperature(log_f[others], y[others], shares)

    by_fold = cross_fitted(fit.folds, ENOUGH_FOR_A_SMOOTH_FIT // 2, learn)
    return Weighing(shares, models.best_temperature(log_f, y, shares), counted, by_fold)


def fold_proba(folds: Evidence, weighing: Weighing | None) -> Float[np.ndarray, "n N"]:
    """Each row's probabilities, under a class prior and a temperature that have not seen it."""
    if weighing is None:
        return folds.values
    proba = weighed_without(folds, np.arange(len(folds.y)), folds.values, weighing)
    if folds.missing is not None:
        proba[folds.missing.all(axis=1)] = weighing.class_prior
    return proba


def weighed_without(
    folds: Evidence, rows: Int[np.ndarray, "m"], log_f: Float[np.ndarray, "m N"], weighing: Weighing
) -> Float[np.ndarray, "m N"]:
    """Probabilities from likelihoods of some fold ``rows``."""
    if weighing.fold_temperature is None:
        proba = models.class_proba(log_f, weighing.class_prior, weighing.temperature)
    else:
        proba = models.class_proba(log_f / weighing.fold_temperature[rows], weighing.class_prior)
    if not weighing.counted:
        return proba
    # A class that its fold would empty keeps the weight of one row.
    counts = np.bincount(folds.y)
    if folds.groups is None:
        y = folds.y[rows]
        proba[np.arange(len(y)), y] *= (np.maximum(counts - 1, 1) / counts)[y]
    else:
        lost = np.zeros((folds.groups.max() + 1, len(counts)), np.int32)
        np.add.at(lost, (folds.groups, folds.y), 1)
        proba *= (np.maximum(counts - lost, 1) / counts)[folds.groups[rows]]
    proba /= np.einsum("ij->i", proba)[:, None]
    return proba
