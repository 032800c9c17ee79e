"""For each row, a value that was learnt from other rows' left-out scores but not from its own."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jsetclass import metrics, tuning
from jsetclass._groups import fold_count, stratified_split
from jsetclass.estimators._records import Evidence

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
    fold = stratified_split(rows.y, rows.groups, min(FOLDS, folds))
    found = np.empty((len(fold), 1))
    for k in range(min(FOLDS, folds)):
        found[fold == k] = np.broadcast_to(learn(fold != k), found.shape)[fold == k]
    return found


def minimising_b(
    rows: Evidence, intervals: tuning.Intervals, blocks: Any, rule: tuning.Rule, weights: Any
) -> Float[np.ndarray, "n 1"] | None:
    """For each row, the b that minimises the other rows' rate."""

    def learn(others: Bool[np.ndarray, "n"]) -> float:
        theirs = tuning.Intervals(*(ends[:, others] for ends in intervals))
        y = rows.y[others]
        return tuning.choose(theirs, y, blocks, rule, weights if weights[y].any() else None).b

    return cross_fitted(rows, ENOUGH_FOR_A_MINIMUM, learn)


def missed_at(
    b: Any, rows: Evidence, intervals: tuning.Intervals, criterion: str, weights: Any
) -> float:
    """The criterion's non-reward rate, where each row meets its own b (n, 1) or (n, N)."""
    low, high = (ends[metrics.CRITERIA.index(criterion)] for ends in intervals)
    b = np.broadcast_to(b, rows.values.shape)[np.arange(len(rows.y)), rows.y]
    weight = metrics.row_weights(weights, rows.y, len(weights))
    return round(float(weight[~((low < b) & (b <= high))].sum()), 15)
