"""For each left-out row, a class prior, a temperature and a b that were learnt from other rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import models
from jsetclass._groups import fold_count, stratified_split
from jsetclass.estimators._records import Evidence, Fit, Weighing, proba_of, weighted
from jsetclass.estimators.inputs import class_prior_of
from jsetclass.metrics._weights import row_weights
from jsetclass.tuning._chooser import Chooser
from jsetclass.tuning._intervals import Intervals
from jsetclass.tuning._rule import Rule

FOLDS = 10
# With this many folds for each number learnt, seeing a row flatters a rate by about 0.1 point.
ENOUGH_FOR_A_SMOOTH_FIT = 1000
ENOUGH_FOR_A_MINIMUM = 10_000


def cross_fitted(
    rows: Evidence, enough: int, learn: Callable[[Bool[np.ndarray, "n"]], Any]
) -> Float[np.ndarray, "n 1"] | None:
    """``learn`` gets the rows to learn from, and gives one value for all rows, or one for each.

    The result is ``None`` if there are ``enough`` folds to do without.
    """
    folds = fold_count(len(rows.y), rows.groups)
    if not 1 < folds < enough:
        return None
    fold = stratified_split(rows.y, rows.groups, min(FOLDS, folds), rows.order)
    found = np.empty((len(fold), 1))
    for k in range(min(FOLDS, folds)):
        found[fold == k] = np.broadcast_to(learn(fold != k), found.shape)[fold == k]
    return found


def minimising_b(
    rows: Evidence, chooser: Chooser, rule: Rule, weights: Any
) -> Float[np.ndarray, "n 1"] | None:
    """For each row, the b that minimises the other rows' rate."""

    def learn(others: Bool[np.ndarray, "n"]) -> float:
        theirs = replace(chooser.take(others), possible=None)
        return theirs.choose(rule, weights if weights[theirs.y].any() else None).b

    return cross_fitted(rows, ENOUGH_FOR_A_MINIMUM, learn)


def covered_by_own_floor(
    rows: Evidence, chooser: Chooser, rule: Rule, weights: Any
) -> Bool[np.ndarray, "n"] | None:
    """The rows that the floor covers only because they helped to set it.

    The floor of a class of nine rows lies just under the worst of them. It misses none of them, and
    a tenth of new ones.
    """
    common = chooser.choose(weighted(rule)._replace(class_delta=None), weights).b
    floor, high, y = chooser.floor(rule), chooser.intervals.high, rows.y
    rests_on_it = (floor[y] <= high) & (high < np.broadcast_to(common, floor.shape)[y])
    if not rests_on_it.any():
        return None

    def learn(others: Bool[np.ndarray, "n"]) -> Float[np.ndarray, "n 1"]:
        return chooser.take(others).floor(rule)[y, None]

    by_others = cross_fitted(rows, ENOUGH_FOR_A_SMOOTH_FIT * len(floor), learn)
    return None if by_others is None else rests_on_it & (high < by_others[:, 0])


def missed_at(b: Any, rows: Evidence, intervals: Intervals, weights: Any) -> float:
    """The non-reward rate, where each row meets its own b (n, 1) or (n, N)."""
    b = np.broadcast_to(b, rows.values.shape)[np.arange(len(rows.y)), rows.y]
    weight = row_weights(weights, rows.y, len(weights))
    return round(float(weight[~((intervals.low < b) & (b <= intervals.high))].sum()), 15)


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
