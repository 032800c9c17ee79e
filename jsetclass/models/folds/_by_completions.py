"""Folds from completions: by importance sampling where it can carry them, else by fresh chains."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._progress import Progress
from jsetclass.models._likelihood import BATCHES, REFITTED, TRUSTED, Likelihood
from jsetclass.models.augmented import OneClass
from jsetclass.models.augmented.gibbs import Gibbs
from jsetclass.models.augmented.imputations import (
    URGENT,
    Estimate,
    Imputations,
    Imputed,
    Imputer,
    Refiner,
    all_left_out,
    each_left_out,
    influence,
    mean_of,
)
from jsetclass.models.data import indices_by
from jsetclass.models.folds._fresh_chains import FreshChains, FreshFold
from jsetclass.models.folds._interface import Shift, Table
from jsetclass.models.folds._shift_error import shift_error
from jsetclass.models.folds._stand_in import StandIn
from jsetclass.models.montecarlo import LARGE_FOLD, Draws

# A row that makes up this much of its class's spread in some direction pins the completions.
MOST_INFLUENCE = 0.5
# A conjugate class is downdated exactly, until rounding sets in.
MOST_EXACT_INFLUENCE = 1 - 1e-6
FRESH_CHAINS = 2
# What follows is for this many draws. It grows with the user's, so that more draws are a remedy.
USUAL_DRAWS = 4096
FRESH_DRAWS = (256, 1024, 4096)
MOST_IMPUTATIONS = 16_384
# Nominal seconds for the chains that are not strictly needed. What is left then stays doubtful.
SECONDS_FOR_CHAINS = 20.0
KEPT_AT_LEAST = 1024
IMPUTATION_BYTES = 2**28


class EveryFold(NamedTuple):
    """How to draw each fold afresh, whether or not it needs that."""

    chains: int
    draws: int


@dataclass(frozen=True)
class ByImputations:
    classes: list[OneClass]
    draws: Draws
    stand_in: StandIn
    repairs: Gibbs
    every_fold: EveryFold | None
    seed: int

    def left_out(
        self, table: Table, shift: Shift, progress: Progress
    ) -> tuple[Likelihood, Imputed]:
        work = _Work(self, table, shift, progress)
        work.run()
        kept = min(KEPT_AT_LEAST * work.effort, work.most)
        classes = tuple(engine.side_by_side(lambda own: own.upto(kept), work.imputers))
        found = work.cells.likelihood(work.status, work.total_error())
        return found, Imputed.kept(self.draws, classes, work.counts)


def _most_imputations(classes: list[OneClass], grouped: bool, effort: int) -> int:
    """As many as memory allows. A large table needs few, since each varies little."""
    each = sum(
        8 * one.p**2 + 4 * len(one.seen) + 8 * (grouped or bool(one.bounds)) * np.sum(~one.seen)
        for one in classes
    )
    room = min(IMPUTATION_BYTES * effort, engine.budget() // 4)
    return int(np.clip(room // each // BATCHES * BATCHES, 4 * BATCHES, MOST_IMPUTATIONS * effort))


class _Work:
    """Every row's likelihood under every class, while they are being worked out.

    A cell is ``inside`` if the row's fold holds rows of that class. ``fresh`` counts the draws of
    its own chains.
    """

    def __init__(
        self, method: ByImputations, table: Table, shift: Shift, progress: Progress
    ) -> None:
        self.method = method
        self.table = table
        self.progress = progress
        n = len(table.y)
        classes = method.classes
        grouped = table.groups is not None
        *seeds, last = np.random.default_rng([method.seed, 1]).spawn(len(classes) + 1)
        self.imputers = [
            Imputer(one, method.draws.take(one.c), rng, grouped)
            for one, rng in zip(classes, seeds, strict=True)
        ]
        self.chains = FreshChains(classes, method.stand_in, last, progress)
        self.effort = -(-method.draws.shape[1] // USUAL_DRAWS)
        self.lengths = self.effort * np.array(FRESH_DRAWS)
        self.most = _most_imputations(classes, grouped, self.effort)
        n_levels = table.levels.size if table.levels else 1
        self.counts = table.counts.reshape(n_levels, -1).sum(axis=0)
        wanted = table.levels.wanted(table.y) if table.levels else True
        most = np.full(len(classes), self.most)
        self.cells = Refiner(n, np.tile(self.counts, n_levels), most, wanted)
        shape = self.cells.log_f.shape
        self.shift = np.broadcast_to(0.0, shape) if shift is None else shift
        self.shift_error = (
            np.zeros(shape, np.float32) if shift is None else shift_error(method.stand_in, shift)
        )
        self.shift_error *= self.cells.wanted
        self.status = np.zeros(shape, np.int8)
        self.fresh = np.zeros(shape, np.int32)
        self.own_prior = np.zeros(shape, bool)
        self.fold = np.arange(n) if table.groups is None else table.groups
        self.members = None if table.groups is None else indices_by(self.fold, self.fold.max() + 1)
        self.inside = np.zeros(shape, bool)
        self.too_large = np.zeros(shape, bool)
        for imputer in self.imputers:
            self._find_folds(imputer)
        self.seconds_left = SECONDS_FOR_CHAINS * self.effort

    def _find_folds(self, imputer: Imputer) -> None:
        """Which folds hold rows of this class, and which of them move its posterior too far."""
        one = imputer.one
        folds, which = np.unique(self.fold[one.numbers], return_inverse=True)
        limit = MOST_EXACT_INFLUENCE if one.is_conjugate else MOST_INFLUENCE
        large = np.bincount(which, influence(imputer) > limit) > 0
        for seen in () if one.is_conjugate else one.seen.T[imputer.has]:
            large |= np.bincount(which, seen) >= LARGE_FOLD * seen.sum()
        if self.method.every_fold:
            large |= not one.is_conjugate
        self.inside[:, one.c] = np.isin(self.fold, folds)
        self.too_large[:, one.c] = np.isin(self.fold, folds[large]) & self.cells.wanted[:, one.c]

    def total_error(self) -> Float[np.ndarray, "n N"]:
        return np.hypot(self.cells.error, self.shift_error)

    def run(self) -> None:
        self.cells.start(self._by_importance, self.progress)
        if every := self.method.every_fold:
            self._draw(self._folds_at(self.too_large), self.method.repairs, *every, status=TRUSTED)
        else:
            self._repair(self._folds_at(self.too_large), self.lengths[0])
        self.cells.refine(self._by_importance, self.progress)
        for _ in FRESH_DRAWS:
            if not self._repair_urgent():
                return
            self.cells.refine(self._by_importance, self.progress)

    def _by_importance(self, c: int, rows: Int[np.ndarray, "m"], count: int) -> Estimate:
        """Cells whose folds are too large are left for their chains."""
        imputer = self.imputers[c]
        imputations = imputer.upto(count)
        found = Estimate(np.zeros(len(rows)), np.zeros(len(rows)))

        def write(part: np.ndarray, estimate: Estimate) -> None:
            found.log_f[part] = estimate.log_f + self.shift[rows[part], c]
            found.error[part] = estimate.error

        def mean(imputations: Imputations, part: np.ndarray) -> Estimate:
            bounds = self.table.bounds and self.table.bounds.take(rows[part])
            return mean_of(imputations, self.table.rows[rows[part]], count, bounds=bounds)

        outside = ~self.inside[rows, c]
        write(outside, mean(imputations, outside))
        inside = np.flatnonzero(~outside & ~self.too_large[rows, c])
        numbers = imputer.one.numbers
        if self.members is None:
            write(inside, each_left_out(imputer, np.searchsorted(numbers, rows[inside]), count))
            return found
        folds, which = np.unique(self.fold[rows[inside]], return_inverse=True)
        for fold, own in zip(folds, indices_by(which, len(folds)), strict=False):
            in_class = self.members[fold][np.isin(self.members[fold], numbers)]
            rest = all_left_out(imputer, np.searchsorted(numbers, in_class), count)
            write(inside[own], mean(rest, inside[own]))
        return found

    def _repair_urgent(self) -> bool:
        """Chains for the cells whose errors still matter, the worst first, while time lasts.

        It returns whether any ran.
        """
        everyone = np.arange(len(self.fold))
        of_draws = self.cells.urgency(everyone, self.cells.error) / URGENT
        of_prior = self.cells.urgency(everyone, self.shift_error) / URGENT
        urgency = np.maximum(of_draws * (self.fresh < self.lengths[-1]), of_prior)
        rows, classes = np.nonzero(urgency > 1)
        worst_first = np.argsort(-urgency[rows, classes])
        pairs = zip(self.fold[rows[worst_first]], classes[worst_first].tolist(), strict=True)
        plans = [
            self._plan(self._rows_of(fold), c, of_draws, of_prior)
            for fold, c in dict.fromkeys(pairs)
        ]
        repaired = False
        for count in self.lengths:
            if not (folds := [fold for fold, wanted in plans if wanted == count]):
                continue
            seconds = np.cumsum(self.chains.seconds(folds, count))
            if affordable := int(np.sum(seconds <= self.seconds_left)):
                self.seconds_left -= seconds[affordable - 1]
                self._repair(folds[:affordable], count)
                repaired = True
        return repaired

    def _plan(
        self, rows: Int[np.ndarray, "m"], c: int, of_draws: np.ndarray, of_prior: np.ndarray
    ) -> tuple[FreshFold, int]:
        """A fold's next chain, and its draws. The urgencies are 1 for an error that just passes."""
        at = (rows, c)
        used = np.where(self.fresh[at], self.fresh[at], self.cells.used[at])
        needed = np.max(used * of_draws[at] ** 2)
        if of_prior[at].max() <= 1:
            needed = max(needed, self.fresh[at].max() + 1)
        own_prior = bool(np.any((of_prior[at] > 0.5) | self.own_prior[at]))
        fold = FreshFold(c, rows, own_prior)
        return fold, self.lengths[np.searchsorted(self.lengths[:-1], needed)]

    def _repair(self, folds: list[FreshFold], draws: int) -> None:
        self._draw(folds, self.method.repairs, FRESH_CHAINS, int(draws) // FRESH_CHAINS)

    def _rows_of(self, fold: int) -> Int[np.ndarray, "m"]:
        return np.array([fold]) if self.members is None else self.members[fold]

    def _folds_at(self, cells: Bool[np.ndarray, "n N"]) -> list[FreshFold]:
        rows, classes = np.nonzero(cells)
        pairs = dict.fromkeys(zip(self.fold[rows], classes.tolist(), strict=True))
        return [FreshFold(c, self._rows_of(fold)) for fold, c in pairs]

    def _draw(
        self,
        folds: list[FreshFold],
        sampler: Gibbs,
        chains: int,
        draws: int,
        status: int = REFITTED,
    ) -> None:
        if not folds:
            return
        for fold, estimate, sampled in self.chains.answers(folds, sampler, chains, draws):
            wanted = self.cells.wanted[fold.rows, fold.c]
            at = (fold.rows[wanted], fold.c)
            shift = 0 if fold.own_prior else self.shift[at]
            self.cells.log_f[at] = estimate.log_f[wanted] + shift
            self.cells.error[at] = estimate.error[wanted]
            self.cells.used[at] = self.most
            self.shift_error[at] *= not fold.own_prior
            self.own_prior[at] = fold.own_prior
            self.fresh[at] = chains * draws
            self.status[at] = status if sampled else TRUSTED
