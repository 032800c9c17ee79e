"""Fitting the ensemble, and each row's log f from learners and weights that have not seen it."""

import numpy as np
from jaxtyping import Float, Int

from jsetclass import _engine as engine
from jsetclass._engine import one_blas_thread
from jsetclass._groups import fold_count, shuffled, stratified_split
from jsetclass._progress import Progress, stage
from jsetclass.models._likelihood import exact_likelihood
from jsetclass.models._method import Fitted, Request
from jsetclass.models.augmented import conjugate_or_surrogate
from jsetclass.models.conjugate import Prior, left_out
from jsetclass.models.data import Dataset
from jsetclass.models.ensemble._candidates import CANDIDATES
from jsetclass.models.ensemble._folds import FoldedRows, LearnersByFold, Trial, case_of
from jsetclass.models.ensemble._posterior import Ensemble, weighted
from jsetclass.models.ensemble._stacking import best_weights
from jsetclass.models.ensemble._tiles import MOST_CENTRES

# A fit without a fold has fewer rows, and so errs a little more than the whole. A large table's
# narrow intervals would show that, so it gets twice as many folds.
FOLDS = 10
LARGE_TABLE = 10_000
# Beyond so many rows of a class, more would hardly change any candidate.
MOST_ROWS = 5 * MOST_CENTRES
MOST_BYTES_KEPT = 2**27


def stacking_fold_count(n: int, folds: int) -> int:
    return min(FOLDS if n < LARGE_TABLE else 2 * FOLDS, folds)


def fit(data: Dataset, given: Prior | None, request: Request) -> Fitted:
    """The ensemble is no density, so a normal surrogate gives its outlier scores."""
    surrogate = conjugate_or_surrogate(data, given, heavy=False)
    distance = left_out(surrogate, surrogate.under_own_priors(request.progress, effort=0)).distance

    order = shuffled(data.n)
    table = _in_folds(data, order, every_fold=request.loo == "refit" or data.folds_are_given)
    learning = table.first_of_each_class(MOST_ROWS)
    cases = np.union1d(case_of(table.rows, data.d), data.d).tolist()
    names = [candidate.name for candidate in CANDIDATES]
    log_f = np.empty((data.n, data.n_classes))
    with one_blas_thread():
        advance = stage(request.progress, "candidates", table.fold.max() + 1)
        candidates = LearnersByFold(learning, names, min(MOST_BYTES_KEPT, engine.budget() // 8))
        trials = learning.trials(cases, candidates, advance)
        weights = {
            case: best_weights(trial.scored.for_newton(), trial.share)
            for case, trial in trials.items()
        }
        log_f[order] = _left_out(table, candidates, trials, weights, request.progress)
        learners = learning.learners(slice(None))
    held = learning.first_of_each_class(MOST_CENTRES)
    ensemble = Ensemble(learners, weights, held, surrogate.for_new_rows())
    return Fitted(ensemble, exact_likelihood(log_f), None, surrogate, distance)


def _in_folds(data: Dataset, order: Int[np.ndarray, "n"], every_fold: bool) -> FoldedRows:
    """With ``every_fold``, each row or group is a fold of its own."""
    units = fold_count(data.n, data.groups)
    count = units if every_fold else stacking_fold_count(data.n, units)
    fold = stratified_split(data.y, data.groups, count, data.order)
    worth = float(np.sqrt(fold_count(data.n, data.clusters) / data.n))
    return FoldedRows(data.rows[order], data.y[order], fold[order], data.counts, data.d, worth)


def _without_each_fold(
    trial: Trial, learning: FoldedRows, whole: Float[np.ndarray, "M"]
) -> Float[np.ndarray, "folds M"]:
    """The weights, as each fold's other rows would have them."""
    fold = learning.fold[: len(trial.share)]
    folds = range(learning.fold.max() + 1)
    scored = trial.scored.for_newton()
    return np.array([best_weights(scored, trial.share * (fold != k), whole) for k in folds])


def _left_out(
    table: FoldedRows,
    candidates: LearnersByFold,
    trials: dict[int, Trial],
    weights: dict[int, Float[np.ndarray, "M"]],
    progress: Progress,
) -> Float[np.ndarray, "n N"]:
    """Each row's log f, from learners and weights that have not seen its fold."""
    n, n_classes = len(table.y), len(table.counts)
    learning, names = candidates.table, np.array(candidates.names)
    case = case_of(table.rows, table.d)
    by_fold = {one: _without_each_fold(trials[one], learning, weights[one]) for one in trials}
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
    for fold in np.unique(table.fold[pending]):
        in_use = np.any([by_fold[one][fold] for one in trials], axis=0)
        learners = candidates.without(fold, names[in_use].tolist())
        for one in trials:
            own = np.flatnonzero(pending & (table.fold == fold) & (case == one))
            w = dict(zip(names.tolist(), by_fold[one][fold], strict=True))
            log_f[own] = weighted(learners, w, table.rows[own], n_classes)
            advance(len(own))
    return log_f
