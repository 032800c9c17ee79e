"""Fitting the ensemble, and each row's log f from learners and weights that have not seen it.

The weights rest on a random split into folds. A small table is split several times, and its weights
and left-out log f are the means over the splits. Their spread gives the Monte Carlo error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jsetclass import _engine as engine
from jsetclass._engine import one_blas_thread
from jsetclass._groups import fold_count, shuffled, stratified_split
from jsetclass._progress import Progress, stage
from jsetclass.models._fitted import Fitted
from jsetclass.models._likelihood import Likelihood, exact_likelihood, joined
from jsetclass.models._request import Request
from jsetclass.models.conjugate import Prior, conjugate_or_surrogate
from jsetclass.models.data import Dataset
from jsetclass.models.ensemble._candidates import names_for
from jsetclass.models.ensemble._centres import MOST_CENTRES
from jsetclass.models.ensemble._folds import (
    FoldedRows,
    LearnersByFold,
    Trial,
    case_of,
    cases_for,
)
from jsetclass.models.ensemble._predictor import Ensemble, as_points, weighted
from jsetclass.models.ensemble._stacking import (
    best_weights,
    deviations_of_mean,
    jackknife_deviations,
    split_error,
)

# A fit without a fold has fewer rows, and so errs a little more than the whole. A large table's
# narrow intervals would show that, so it gets twice as many folds.
FOLDS = 10
LARGE_TABLE = 10_000
# Beyond so many rows of a class, more would hardly change any candidate.
MOST_ROWS = 5 * MOST_CENTRES
MOST_BYTES_KEPT = 2**27
# Each split costs as much as the first, and in a larger table one moves probabilities little.
SPLITS = 3
SMALL_TABLE = 500
# A row that lacks about so many traits takes twice as long to score.
MISSING_FOR_TWICE = 3

ROUNDS_FOR_OUTLIERS = 8


def stacking_fold_count(n: int, folds: int) -> int:
    return min(FOLDS if n < LARGE_TABLE else 2 * FOLDS, folds)


def missing_cost(missing: Bool[np.ndarray, "n d"]) -> float:
    """How many times as long these rows take to score as complete ones.

    Each needs a matrix over its missing traits or its seen ones, whichever are fewer.
    """
    count = missing.sum(axis=1)
    return (
        1 + float(np.mean(np.minimum(count, missing.shape[1] - count) ** 2)) / MISSING_FOR_TWICE**2
    )


def split_count(missing: Bool[np.ndarray, "n d"], folds: int) -> int:
    """If each row or group is a fold of its own, there is only one way to split."""
    return SPLITS if folds > FOLDS and len(missing) * missing_cost(missing) <= SMALL_TABLE else 1


class _Split(NamedTuple):
    """What one split into folds gives. The dictionaries are by case."""

    learning: FoldedRows
    weights: dict[int, Float[np.ndarray, "M"]]
    by_fold: dict[int, Float[np.ndarray, "folds M"]]
    log_f: Float[np.ndarray, "n N"]


def fit(data: Dataset, given: Prior | None, request: Request) -> Fitted:
    """The ensemble is no density, so a normal surrogate gives its outlier scores."""
    surrogate = distance = None
    if data.d:
        surrogate = conjugate_or_surrogate(data, given, heavy=False, rounds=ROUNDS_FOR_OUTLIERS)
        distance = surrogate.folds(request.progress, 0).left_out(surrogate.points()).distance

    table, used = _table_of(data)
    n = len(table.y)
    units = fold_count(n, table.groups)
    every_fold = request.loo == "refit" or data.folds_are_given
    count = units if every_fold else stacking_fold_count(n, units)
    seeds = range(1 if every_fold else split_count(np.isnan(table.rows[:, -table.d :]), units))
    names = names_for(data.d, table.categorical)
    advance = stage(request.progress, "candidates", count * len(seeds))
    with one_blas_thread():
        splits = []
        for seed in seeds:
            fold = stratified_split(table.y, table.groups, count, data.order, seed)
            splits.append(
                _stacked(table._replace(fold=fold), names, seed, advance, request.progress)
            )
        learning = splits[0].learning
        learners = learning.learners(slice(None), names)
    weights, deviations = {}, {}
    for case in splits[0].weights:
        found = np.array([split.weights[case] for split in splits])
        weights[case] = found.mean(axis=0)
        if len(found) > 1:
            deviations[case] = deviations_of_mean(found)
        elif count < units:
            deviations[case] = jackknife_deviations(splits[0].by_fold[case])
    held = learning.first_of_each_class(MOST_CENTRES)
    ensemble = Ensemble(learners, weights, deviations, len(splits), held)
    likelihood = _mean_over(splits)
    if not used.all():
        blank = exact_likelihood(np.zeros((data.n - n, data.n_classes)))
        likelihood = joined([(used, likelihood), (~used, blank)])
    return Fitted(likelihood, None, ensemble, surrogate, distance)


def _table_of(data: Dataset) -> tuple[FoldedRows, Bool[np.ndarray, "n"]]:
    """The rows as the candidates take them, in one fold; and which they are: those with a trait."""
    codes = np.zeros((data.n, 0)) if data.codes is None else data.codes
    rows = np.hstack([as_points(data.rows, data.bounds), codes])
    d = data.d + codes.shape[1]
    used = np.isnan(rows[:, -d:]).sum(axis=1) < d
    y = data.y[used]
    groups, clusters = (
        None if labels is None else np.unique(labels[used], return_inverse=True)[1]
        for labels in (data.groups, data.clusters)
    )
    worth = float(np.sqrt(fold_count(len(y), clusters) / len(y)))
    counts = np.bincount(y, minlength=data.n_classes)
    fold = np.zeros(len(y), int)
    return FoldedRows(rows[used], y, fold, counts, d, worth, groups, codes.shape[1]), used


def _stacked(
    table: FoldedRows,
    names: list[str],
    seed: int,
    advance: Callable[[int], Any],
    progress: Progress,
) -> _Split:
    order = shuffled(len(table.y), seed)
    table = table.take(order)
    learning = table.first_of_each_class(MOST_ROWS)
    own_cases = np.union1d(case_of(table.rows, table.d), table.d)
    cases = cases_for(table.d).tolist()
    candidates = LearnersByFold(learning, names, min(MOST_BYTES_KEPT, engine.budget() // 8))
    trials = learning.trials(
        {case: learning.trial_rows(case) for case in cases}, candidates, advance
    )
    weights = {case: best_weights(*trial) for case, trial in trials.items()}
    by_fold = {case: trials[case].weights_by_fold(learning, weights[case]) for case in cases}
    log_f = np.empty((len(order), len(table.counts)))
    own_trials = {case: trials[case] for case in own_cases.tolist()}
    log_f[order] = _left_out(table, candidates, own_trials, by_fold, progress)
    return _Split(learning, weights, by_fold, log_f)


def _mean_over(splits: list[_Split]) -> Likelihood:
    if len(splits) == 1:
        return exact_likelihood(splits[0].log_f)
    log_f = np.array([split.log_f for split in splits])
    mean = log_f.mean(axis=0)
    return exact_likelihood(mean)._replace(error=split_error(mean, deviations_of_mean(log_f)))


def _left_out(
    table: FoldedRows,
    candidates: LearnersByFold,
    trials: dict[int, Trial],
    by_fold: dict[int, Float[np.ndarray, "folds M"]],
    progress: Progress,
) -> Float[np.ndarray, "n N"]:
    """Each row's log f, from learners and weights that have not seen its fold."""
    n, n_classes = len(table.y), len(table.counts)
    learning, names = candidates.table, np.array(candidates.names)
    case = case_of(table.rows, table.d)
    log_f = np.empty((n, n_classes))

    # The trials have scored the first rows already, each in its own case as it stands.
    pending = np.ones(n, bool)
    same = n if len(learning.y) == n else MOST_ROWS
    for one, trial in trials.items():
        done = np.flatnonzero(case[: min(len(trial.share), same)] == one)
        w = by_fold[one][table.fold[done]]
        log_f[done] = np.einsum("nm,mnc->nc", w, trial.scored.scores(done))
        pending[done] = False

    advance = stage(progress, "likelihood", int(pending.sum()))

    def score(fold: int) -> int:
        in_use = np.any([by_fold[one][fold] for one in trials], axis=0)
        learners = candidates.without(fold, names[in_use].tolist())
        inside = pending & (table.fold == fold)
        for one in trials:
            own = np.flatnonzero(inside & (case == one))
            w = dict(zip(names.tolist(), by_fold[one][fold], strict=True))
            log_f[own] = weighted(learners, w, table.rows[own], n_classes)
        return int(inside.sum())

    for done_rows in engine.side_by_side(score, np.unique(table.fold[pending])):
        advance(done_rows)
    return log_f
