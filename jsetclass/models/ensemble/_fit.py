"""Fitting the product, and each row's log f from candidates and weights that have not seen it."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jsetclass._engine import one_blas_thread
from jsetclass._groups import deal, fold_count, shuffled
from jsetclass._progress import Progress, stage
from jsetclass.models._likelihood import Likelihood
from jsetclass.models.conjugate import ClosedForm
from jsetclass.models.ensemble._candidates import CANDIDATES
from jsetclass.models.ensemble._folds import Parts, Trial, case_of
from jsetclass.models.ensemble._posterior import Product, weighted
from jsetclass.models.ensemble._stacking import best_weights
from jsetclass.models.ensemble._tiles import MOST_CENTRES
from jsetclass.models.folds import Table

# A fit without a part has fewer rows, and so errs a little more than the whole. A large table's
# narrow intervals would show that, so it gets twice as many parts.
PARTS = 10
LARGE_TABLE = 10_000
# Beyond so many rows of a class, more would hardly change any candidate.
MOST_ROWS = 5 * MOST_CENTRES


def part_count(n: int, folds: int) -> int:
    return min(PARTS if n < LARGE_TABLE else 2 * PARTS, folds)


def _without_each_part(
    trial: Trial, parts: Parts, whole: Float[np.ndarray, "M"]
) -> Float[np.ndarray, "parts M"]:
    part = parts.part[: len(trial.share)]
    count = parts.part.max() + 1
    return np.array(
        [best_weights(trial.scored, trial.share * (part != k), whole) for k in range(count)]
    )


@dataclass(frozen=True)
class InParts:
    """With ``every_fold``, each row or group is a part of its own."""

    d: int
    outline: ClosedForm
    every_fold: bool

    def _parts(self, table: Table, order: np.ndarray) -> Parts:
        rows, y, counts, groups = table[:4]
        folds = fold_count(len(y), groups)
        part = deal(y, groups, folds if self.every_fold else part_count(len(y), folds))
        worth = float(np.sqrt(folds / len(y)))
        return Parts(rows[order], y[order], part[order], counts, self.d, worth)

    def left_out(
        self, table: Table, shift: object, progress: Progress
    ) -> tuple[Likelihood, Product]:
        order = shuffled(len(table.y))
        everything = self._parts(table, order)
        log_f = np.empty((len(order), len(table.counts)))
        with one_blas_thread():
            product = self._fit(everything, log_f, order, progress)
        return Likelihood(log_f, np.zeros(log_f.shape, np.int8)), product

    def _fit(
        self,
        everything: Parts,
        log_f: Float[np.ndarray, "n N"],
        order: np.ndarray,
        progress: Progress,
    ) -> Product:
        """``log_f`` is filled in, with the i-th row of ``everything`` at ``order[i]``."""
        names = [candidate.name for candidate in CANDIDATES]
        count = everything.part.max() + 1
        learning = everything.first_of_each_class(MOST_ROWS)
        case = case_of(everything.rows, self.d)
        cases = np.union1d(case, self.d).tolist()
        trials = learning.trials(cases, names, stage(progress, "candidates", count))
        weights = {one: best_weights(*trial) for one, trial in trials.items()}
        by_part = {one: _without_each_part(trials[one], learning, weights[one]) for one in cases}

        # The trials have scored the first rows already, each in its own case as it stands.
        pending = np.ones(len(order), bool)
        same = len(order) if len(learning.y) == len(order) else MOST_ROWS
        for one, trial in trials.items():
            done = np.flatnonzero(case[: min(len(trial.share), same)] == one)
            w = by_part[one][everything.part[done]]
            log_f[order[done]] = np.einsum("nm,mnc->nc", w, trial.scored.scores(done))
            pending[done] = False

        advance = stage(progress, "likelihood", int(pending.sum()))
        for part in np.unique(everything.part[pending]):
            in_use = np.any([by_part[one][part] for one in cases], axis=0)
            factors = learning.factors(learning.part != part, np.array(names)[in_use].tolist())
            for one in cases:
                own = np.flatnonzero(pending & (everything.part == part) & (case == one))
                w = dict(zip(names, by_part[one][part], strict=True))
                log_f[order[own]] = weighted(factors, w, everything.rows[own], log_f.shape[1])
                advance(len(own))
        held = learning.first_of_each_class(MOST_CENTRES)
        return Product(learning.factors(slice(None)), weights, held, self.outline)
