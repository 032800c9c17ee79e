"""Fitting the product, and each row's log f from candidates and weights that have not seen it."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jsetclass._engine import one_blas_thread
from jsetclass._groups import fold_count, shuffled, stratified_split
from jsetclass._progress import Progress, stage
from jsetclass.models._likelihood import Likelihood
from jsetclass.models.conjugate import ClosedForm
from jsetclass.models.ensemble._candidates import CANDIDATES
from jsetclass.models.ensemble._folds import FoldedRows, Trial, case_of
from jsetclass.models.ensemble._posterior import Ensemble, weighted
from jsetclass.models.ensemble._stacking import best_weights
from jsetclass.models.ensemble._tiles import MOST_CENTRES
from jsetclass.models.folds import Table

# A fit without a part has fewer rows, and so errs a little more than the whole. A large table's
# narrow intervals would show that, so it gets twice as many parts.
FOLDS = 10
LARGE_TABLE = 10_000
# Beyond so many rows of a class, more would hardly change any candidate.
MOST_ROWS = 5 * MOST_CENTRES


def stacking_fold_count(n: int, folds: int) -> int:
    return min(FOLDS if n < LARGE_TABLE else 2 * FOLDS, folds)


def _without_each_fold(
    trial: Trial, folded: FoldedRows, whole: Float[np.ndarray, "M"]
) -> Float[np.ndarray, "parts M"]:
    fold = folded.fold[: len(trial.share)]
    count = folded.fold.max() + 1
    return np.array(
        [best_weights(trial.scored, trial.share * (fold != k), whole) for k in range(count)]
    )


@dataclass(frozen=True)
class InParts:
    """With ``every_fold``, each row or group is a part of its own."""

    d: int
    outline: ClosedForm
    every_fold: bool

    def _parts(self, table: Table, order: np.ndarray) -> FoldedRows:
        rows, y, counts, groups = table[:4]
        folds = fold_count(len(y), groups)
        fold = stratified_split(
            y, groups, folds if self.every_fold else stacking_fold_count(len(y), folds)
        )
        worth = float(np.sqrt(folds / len(y)))
        return FoldedRows(rows[order], y[order], fold[order], counts, self.d, worth)

    def left_out(
        self, table: Table, shift: object, progress: Progress
    ) -> tuple[Likelihood, Ensemble]:
        order = shuffled(len(table.y))
        everything = self._parts(table, order)
        log_f = np.empty((len(order), len(table.counts)))
        with one_blas_thread():
            ensemble = self._fit(everything, log_f, order, progress)
        return Likelihood(log_f, np.zeros(log_f.shape, np.int8)), ensemble

    def _fit(
        self,
        everything: FoldedRows,
        log_f: Float[np.ndarray, "n N"],
        order: np.ndarray,
        progress: Progress,
    ) -> Ensemble:
        """``log_f`` is filled in, with the i-th row of ``everything`` at ``order[i]``."""
        names = [candidate.name for candidate in CANDIDATES]
        count = everything.fold.max() + 1
        learning = everything.first_of_each_class(MOST_ROWS)
        case = case_of(everything.rows, self.d)
        cases = np.union1d(case, self.d).tolist()
        trials = learning.trials(cases, names, stage(progress, "candidates", count))
        weights = {one: best_weights(*trial) for one, trial in trials.items()}
        by_fold = {one: _without_each_fold(trials[one], learning, weights[one]) for one in cases}

        # The trials have scored the first rows already, each in its own case as it stands.
        pending = np.ones(len(order), bool)
        same = len(order) if len(learning.y) == len(order) else MOST_ROWS
        for one, trial in trials.items():
            done = np.flatnonzero(case[: min(len(trial.share), same)] == one)
            w = by_fold[one][everything.fold[done]]
            log_f[order[done]] = np.einsum("nm,mnc->nc", w, trial.scored.scores(done))
            pending[done] = False

        advance = stage(progress, "likelihood", int(pending.sum()))
        for fold in np.unique(everything.fold[pending]):
            in_use = np.any([by_fold[one][fold] for one in cases], axis=0)
            learners = learning.learners(learning.fold != fold, np.array(names)[in_use].tolist())
            for one in cases:
                own = np.flatnonzero(pending & (everything.fold == fold) & (case == one))
                w = dict(zip(names, by_fold[one][fold], strict=True))
                log_f[order[own]] = weighted(learners, w, everything.rows[own], log_f.shape[1])
                advance(len(own))
        held = learning.first_of_each_class(MOST_CENTRES)
        return Ensemble(learning.learners(slice(None)), weights, held, self.outline)
