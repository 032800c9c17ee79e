"""Every row's likelihoods without its fold, from imputations.

A *cell* is one row's likelihood under one class. Importance sampling gives each cell a first value.
Folds that it cannot carry get chains of their own. Cells whose errors could move a probability then
get more imputations, and in the end chains too, for as long as a budget lasts.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass.models._likelihood import BATCHES, REFITTED, TRUSTED, Likelihood
from jsetclass.models._method import Request
from jsetclass.models.augmented._one_class import OneClass
from jsetclass.models.augmented._refits import Answer, FreshChains, Refit
from jsetclass.models.augmented._surrogate import Surrogate
from jsetclass.models.augmented.imputations import (
    URGENT,
    Estimate,
    Imputations,
    Imputer,
    Refiner,
    all_left_out,
    each_left_out,
    influence,
    mean_of,
)
from jsetclass.models.data import Dataset, indices_by
from jsetclass.models.montecarlo import LARGE_FOLD

# A row that makes up this much of its class's spread in some direction pins the imputations.
MOST_INFLUENCE = 0.5
# A conjugate class is downdated exactly, until rounding sets in.
MOST_EXACT_INFLUENCE = 1 - 1e-6
FRESH_CHAINS = 2
# What follows is for this many draws. It grows with the user's, so that more draws are a remedy.
USUAL_DRAWS = 4096
FRESH_DRAWS = (256, 1024, 4096)
MOST_IMPUTATIONS = 16_384
KEPT_AT_LEAST = 1024
IMPUTATION_BYTES = 2**28
# Nominal seconds for the chains that are not strictly needed. What is left then stays doubtful.
SECONDS_FOR_CHAINS = 20.0


class Budget(NamedTuple):
    """What a fit may spend."""

    imputations: int  # of one class, at most
    kept: int  # by the model, at least
    chain_draws: Int[np.ndarray, "lengths"]  # the lengths that a fold's chains may have, in all
    seconds: float

    @classmethod
    def of(cls, classes: list[OneClass], grouped: bool, n_draws: int) -> "Budget":
        """As many imputations as memory allows. A large table needs few, as each varies little."""
        effort = -(-n_draws // USUAL_DRAWS)
        each = sum(
            8 * one.p**2 + 4 * len(one.seen) + 8 * (grouped or bool(one.bounds)) * np.sum(~one.seen)
            for one in classes
        )
        room = min(IMPUTATION_BYTES * effort, engine.budget() // 4) // each // BATCHES * BATCHES
        most = int(np.clip(room, 4 * BATCHES, MOST_IMPUTATIONS * effort))
        kept = min(KEPT_AT_LEAST * effort, most)
        return cls(most, kept, effort * np.array(FRESH_DRAWS), SECONDS_FOR_CHAINS * effort)


def imputed_folds(
    imputers: list[Imputer],
    chains: FreshChains,
    shift: Float[np.ndarray, "n N"],
    budget: Budget,
    request: Request,
) -> Likelihood:
    """``shift`` is what each fold's own prior adds, by the surrogate's account."""
    surrogate, progress = chains.surrogate, request.progress
    every_fold = request.loo == "refit"
    folds = _Folds.of(surrogate.data)
    importance = _ImportanceSampling.of(surrogate.data, folds, imputers, shift, every_fold)
    cells = _Cells(surrogate, shift, budget)

    def run_chains(refits: list[Refit], n_chains: int, draws: int, status: int) -> None:
        for answer in chains.answers(refits, n_chains, draws) if refits else ():
            cells.record(answer, n_chains * draws, status)

    cells.start(importance, progress)
    too_large = folds.refits_at(importance.too_large & cells.wanted)
    if every_fold:
        run_chains(too_large, request.chains, request.draws, TRUSTED)
    else:
        run_chains(too_large, FRESH_CHAINS, int(budget.chain_draws[0]) // FRESH_CHAINS, REFITTED)
    cells.refine(importance, progress)

    seconds_left = budget.seconds
    for _ in budget.chain_draws:
        urgent = _urgent_refits(cells, folds, budget.chain_draws)
        by_length, seconds_left = _affordable(urgent, chains, seconds_left)
        if not by_length:
            break
        for draws, refits in by_length.items():
            run_chains(refits, FRESH_CHAINS, draws // FRESH_CHAINS, REFITTED)
        cells.refine(importance, progress)
    return cells.likelihood(cells.status, np.hypot(cells.error, cells.shift_error))


class _Folds(NamedTuple):
    """Which rows are left out together. Without groups, each row is a fold."""

    of_row: Int[np.ndarray, "n"]
    members: list[np.ndarray] | None

    @classmethod
    def of(cls, data: Dataset) -> "_Folds":
        if data.groups is None:
            return cls(np.arange(data.n), None)
        return cls(data.groups, indices_by(data.groups, data.groups.max() + 1))

    def rows_of(self, fold: int) -> Int[np.ndarray, "m"]:
        return np.array([fold]) if self.members is None else self.members[fold]

    def pairs(
        self, rows: Int[np.ndarray, "m"], classes: Int[np.ndarray, "m"]
    ) -> list[tuple[int, int]]:
        """The distinct folds and classes of these cells, in their order."""
        return list(dict.fromkeys(zip(self.of_row[rows], classes.tolist(), strict=True)))

    def refits_at(self, cells: Bool[np.ndarray, "n N"]) -> list[Refit]:
        return [Refit(c, self.rows_of(fold)) for fold, c in self.pairs(*np.nonzero(cells))]


def _large_folds(imputer: Imputer, fold: Int[np.ndarray, "m"], every_fold: bool) -> np.ndarray:
    """The folds that move a class's posterior too far. ``fold`` is that of each of its rows."""
    one = imputer.one
    folds, which = np.unique(fold, return_inverse=True)
    limit = MOST_EXACT_INFLUENCE if one.is_conjugate else MOST_INFLUENCE
    large = np.bincount(which, influence(imputer) > limit) > 0
    for seen in () if one.is_conjugate else one.seen.T[imputer.has]:
        large |= (np.bincount(which, seen) >= LARGE_FOLD * seen.sum()) | every_fold
    return folds[large]


@dataclass(frozen=True)
class _ImportanceSampling:
    """Estimates cells from the imputations of the whole classes.

    A cell is ``inside`` if the row's fold holds rows of that class, which must then be taken out.
    One whose fold is ``too_large`` for that is left at 0, for its chains.
    """

    data: Dataset
    folds: _Folds
    imputers: list[Imputer]
    shift: Float[np.ndarray, "n N"]
    inside: Bool[np.ndarray, "n N"]
    too_large: Bool[np.ndarray, "n N"]

    @classmethod
    def of(
        cls,
        data: Dataset,
        folds: _Folds,
        imputers: list[Imputer],
        shift: Float[np.ndarray, "n N"],
        every_fold: bool,
    ) -> "_ImportanceSampling":
        inside, too_large = np.zeros((2, *shift.shape), bool)
        for c, imputer in enumerate(imputers):
            own = folds.of_row[imputer.one.numbers]
            inside[:, c] = np.isin(folds.of_row, own)
            too_large[:, c] = np.isin(folds.of_row, _large_folds(imputer, own, every_fold))
        return cls(data, folds, imputers, shift, inside, too_large)

    def __call__(self, c: int, rows: Int[np.ndarray, "m"], count: int) -> Estimate:
        log_f, error = np.zeros((2, len(rows)))
        for part, estimate in self._by_fold(c, rows, count):
            log_f[part] = estimate.log_f + self.shift[rows[part], c]
            error[part] = estimate.error
        return Estimate(log_f, error)

    def _by_fold(
        self, c: int, rows: Int[np.ndarray, "m"], count: int
    ) -> Iterator[tuple[Int[np.ndarray, "some"], Estimate]]:
        """Positions among the rows, with their estimates from ``count`` imputations."""
        imputer = self.imputers[c]
        numbers = imputer.one.numbers

        def mean(imputations: Imputations, part: Int[np.ndarray, "some"]) -> Estimate:
            bounds = self.data.bounds and self.data.bounds.take(rows[part])
            return mean_of(imputations, self.data.rows[rows[part]], count, bounds=bounds)

        outside = np.flatnonzero(~self.inside[rows, c])
        yield outside, mean(imputer.upto(count), outside)
        inside = np.flatnonzero(self.inside[rows, c] & ~self.too_large[rows, c])
        if self.data.groups is None:
            yield inside, each_left_out(imputer, np.searchsorted(numbers, rows[inside]), count)
            return
        folds, which = np.unique(self.folds.of_row[rows[inside]], return_inverse=True)
        for fold, own in zip(folds, indices_by(which, len(folds)), strict=False):
            members = self.folds.rows_of(fold)
            in_class = np.searchsorted(numbers, members[np.isin(members, numbers)])
            yield inside[own], mean(all_left_out(imputer, in_class, count), inside[own])


class _Cells(Refiner):
    """A ``Refiner`` that also knows what each cell's own chains have done.

    ``shift_error`` is the error of the surrogate's shift, which a chain under the fold's
    ``own_prior`` does without.
    """

    def __init__(
        self, surrogate: Surrogate, shift: Float[np.ndarray, "n N"], budget: Budget
    ) -> None:
        data = surrogate.data
        counts = np.tile(data.class_counts, data.n_classes // len(data.class_counts))
        wanted = data.levels.wanted(data.y) if data.levels else True
        super().__init__(data.n, counts, np.full(data.n_classes, budget.imputations), wanted)
        self.shift = shift
        self.shift_error = surrogate.shift_error(shift) * self.wanted
        self.status = np.zeros(shift.shape, np.int8)
        self.chain_draws = np.zeros(shift.shape, np.int32)
        self.own_prior = np.zeros(shift.shape, bool)

    def record(self, answer: Answer, draws: int, status: int) -> None:
        refit = answer.refit
        wanted = self.wanted[refit.rows, refit.c]
        at = (refit.rows[wanted], refit.c)
        self.log_f[at] = answer.estimate.log_f[wanted] + (0 if refit.own_prior else self.shift[at])
        self.error[at] = answer.estimate.error[wanted]
        self.used[at] = self.most[refit.c]  # so that importance sampling leaves them alone
        self.shift_error[at] *= not refit.own_prior
        self.own_prior[at] = refit.own_prior
        self.chain_draws[at] = draws
        self.status[at] = status if answer.sampled else TRUSTED


def _urgent_refits(
    cells: _Cells, folds: _Folds, lengths: Int[np.ndarray, "lengths"]
) -> dict[int, list[Refit]]:
    """For each length of chain, the folds whose errors call for one, the worst first."""
    everyone = np.arange(len(folds.of_row))
    # Each is 1 for an error that just passes.
    of_draws = cells.urgency(everyone, cells.error) / URGENT
    of_prior = cells.urgency(everyone, cells.shift_error) / URGENT
    urgency = np.maximum(of_draws * (cells.chain_draws < lengths[-1]), of_prior)
    rows, classes = np.nonzero(urgency > 1)
    worst_first = np.argsort(-urgency[rows, classes])

    by_length: dict[int, list[Refit]] = {int(length): [] for length in lengths}
    for fold, c in folds.pairs(rows[worst_first], classes[worst_first]):
        at = (folds.rows_of(fold), c)
        used = np.where(cells.chain_draws[at], cells.chain_draws[at], cells.used[at])
        needed = np.max(used * of_draws[at] ** 2)
        if of_prior[at].max() <= 1:  # only a longer chain can help
            needed = max(needed, cells.chain_draws[at].max() + 1)
        own_prior = bool(np.any((of_prior[at] > 0.5) | cells.own_prior[at]))
        length = lengths[np.searchsorted(lengths[:-1], needed)]
        by_length[length].append(Refit(c, folds.rows_of(fold), own_prior))
    return by_length


def _affordable(
    by_length: dict[int, list[Refit]], chains: FreshChains, seconds: float
) -> tuple[dict[int, list[Refit]], float]:
    """The refits that these nominal seconds pay for, the short chains first; and what is left."""
    chosen = {}
    for draws, refits in by_length.items():
        spent = np.cumsum(chains.seconds(refits, draws)) if refits else np.zeros(0)
        if count := int(np.sum(spent <= seconds)):
            chosen[draws] = refits[:count]
            seconds -= spent[count - 1]
    return chosen, seconds
