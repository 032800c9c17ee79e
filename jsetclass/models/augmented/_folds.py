"""Every row's likelihoods without its fold, from imputations.

A *cell* is one row's likelihood under one class. Importance sampling gives each cell a first value.
Folds that it cannot carry get chains of their own. Cells whose errors could move a probability then
get more imputations, and in the end chains too, for as long as a budget lasts. A row that is far
from its class is annealed into the imputations of those chains.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass.models._likelihood import BATCHES, REACH, REFITTED, TRUSTED, Likelihood
from jsetclass.models._method import Request
from jsetclass.models.augmented._one_class import OneClass
from jsetclass.models.augmented._refits import Answer, FreshChains, Length, Refit
from jsetclass.models.augmented.imputations import (
    Imputer,
    all_left_out,
    can_collapse,
    each_left_out,
    influence,
)
from jsetclass.models.conjugate import Distance
from jsetclass.models.conjugate.predictive import URGENT, Estimate, Imputations, Refiner, mean_of
from jsetclass.models.data import Dataset, indices_by
from jsetclass.models.draws import LARGE_FOLD

# A row that makes up this much of its class's spread in some direction pins the imputations.
MOST_INFLUENCE = 0.5
# A conjugate class is downdated exactly, until rounding sets in.
MOST_EXACT_INFLUENCE = 1 - 1e-6
FRESH_CHAINS = 2
# What follows is for this many draws. It grows with the user's, so that more draws are a remedy.
USUAL_DRAWS = 4096
FRESH_DRAWS = (256, 1024, 4096)
# For a value ten times too large, these leave errors of about 0.3, 0.08 and 0.03 in its log.
ANNEALED = (Length(128, 64), Length(256, 256), Length(512, 512))
MOST_IMPUTATIONS = 16_384
KEPT_AT_LEAST = 1024
IMPUTATION_BYTES = 2**28
# Nominal seconds for the chains that are not strictly needed. What is left then stays doubtful.
SECONDS_FOR_CHAINS = 20.0


class Budget(NamedTuple):
    """What a fit may spend."""

    imputations: int  # of one class, at most
    kept: int  # by the model, at least
    plain: list[Length]  # that a fold's chains may have
    annealed: list[Length]  # each has more sweeps than any plain one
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
        plain = [Length(effort * draws) for draws in FRESH_DRAWS]
        annealed = [Length(effort * draws, steps) for draws, steps in ANNEALED]
        return cls(most, kept, plain, annealed, SECONDS_FOR_CHAINS * effort)


def imputed_folds(
    imputers: list[Imputer],
    chains: FreshChains,
    shift: Float[np.ndarray, "n N"],
    distance: Distance,
    budget: Budget,
    request: Request,
) -> Likelihood:
    """By the surrogate's account, each fold's own prior adds ``shift``, and each row lies at that
    ``distance`` from the rest of its class.
    """
    surrogate, progress = chains.surrogate, request.progress
    every_fold = request.loo == "refit"
    folds = _Folds.of(surrogate.data)
    importance = _ImportanceSampling.of(surrogate.data, folds, imputers, shift, every_fold)
    cells = _Cells(chains, shift, distance, budget)

    def run_chains(refits: list[Refit], n_chains: int, length: Length, status: int) -> None:
        for answer in chains.answers(refits, n_chains, length) if refits else ():
            cells.record(answer, length, status)

    cells.start(importance, progress)
    too_large = folds.refits_at(importance.too_large & cells.wanted)
    if every_fold:
        run_chains(too_large, request.chains, Length(request.chains * request.fixed_draws), TRUSTED)
    else:
        run_chains(too_large, FRESH_CHAINS, budget.plain[0], REFITTED)
    cells.refine(importance, progress)

    seconds_left = budget.seconds
    for _ in budget.plain + budget.annealed:
        urgent = _urgent_refits(cells, folds, chains, budget, seconds_left)
        by_length, seconds_left = _affordable(urgent, chains, seconds_left)
        if not by_length:
            break
        for length, refits in by_length.items():
            run_chains(refits, FRESH_CHAINS, length, REFITTED)
        cells.refine(importance, progress)
    return cells.likelihood(cells.status, cells.whole_error())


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

    def worst_first(
        self, urgency: Float[np.ndarray, "n N"]
    ) -> list[tuple[Int[np.ndarray, "_m"], int]]:
        """The rows of each fold, and each class, that have a cell whose ``urgency`` is over 1."""
        rows, classes = np.nonzero(urgency > 1)
        order = np.argsort(-urgency[rows, classes])
        return [(self.rows_of(fold), c) for fold, c in self.pairs(rows[order], classes[order])]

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


def _shortfall(distance: Distance) -> Float[np.ndarray, "n"]:
    """How far too low a plain mean over imputations may be, in each row's log likelihoods.

    A row that outweighs the rest of a class would move its missing values, and gain by that. For
    entry errors the gain has been up to half of the row's surprise in that class. So a class may
    yet lead if it lags by less than the surprise in the row's own. What chance gives one of n rows
    does not count.
    """
    odds = distance.statistic * distance.k / distance.v
    chance = np.clip(len(odds) * distance.tail(), np.finfo(float).tiny, 1)
    return np.where(odds > MOST_INFLUENCE / (1 - MOST_INFLUENCE), -np.log(chance), 0)


class _Cells(Refiner):
    """A ``Refiner`` that also knows what each cell's own chains have done.

    ``shift_error`` is the error of the surrogate's shift, which a chain under the fold's
    ``own_prior`` does without. ``far_error`` is what a far row's terms do not show, and annealing
    does without. ``sweeps`` is the length of a cell's last chains.
    """

    def __init__(
        self,
        chains: FreshChains,
        shift: Float[np.ndarray, "n N"],
        distance: Distance,
        budget: Budget,
    ) -> None:
        data = chains.surrogate.data
        counts = np.tile(data.class_counts, data.n_classes // len(data.class_counts))
        wanted = data.levels.wanted(data.y) if data.levels else True
        super().__init__(data.n, counts, np.full(data.n_classes, budget.imputations), wanted)
        self.shift = shift
        self.shift_error = chains.surrogate.shift_error(shift) * self.wanted
        self.can_anneal = _can_anneal(chains) & self.wanted
        self.far_error = (_shortfall(distance) / REACH).astype(np.float32)[
            :, None
        ] * self.can_anneal
        self.status = np.zeros(shift.shape, np.int8)
        self.sweeps = np.zeros(shift.shape, np.int32)
        self.annealed = np.zeros(shift.shape, bool)
        self.own_prior = np.zeros(shift.shape, bool)

    def whole_error(self) -> Float[np.ndarray, "n N"]:
        return np.hypot(np.hypot(self.error, self.far_error), self.shift_error)

    def record(self, answer: Answer, length: Length, status: int) -> None:
        refit = answer.refit
        rows, c = refit.answered, refit.c
        if length.steps:  # a cell that could not be annealed is not tried again
            self.can_anneal[rows, c] = answer.annealed
        # A plain chain that is run for another row of the fold must not undo the annealing.
        taken = self.wanted[rows, c] & (answer.annealed | ~self.annealed[rows, c])
        at = (rows[taken], c)
        self.log_f[at] = answer.estimate.log_f[taken] + (0 if refit.own_prior else self.shift[at])
        self.error[at] = answer.estimate.error[taken]
        self.used[at] = self.most[c]  # so that importance sampling leaves them alone
        self.shift_error[at] *= not refit.own_prior
        self.own_prior[at] = refit.own_prior
        self.annealed[at] = answer.annealed[taken]
        self.far_error[at] *= answer.sampled & ~self.annealed[at]
        self.sweeps[at] = np.where(self.annealed[at], length.sweeps, length.draws)
        self.status[at] = status if answer.sampled else TRUSTED


def _can_anneal(chains: FreshChains) -> Bool[np.ndarray, "n N"]:
    """The row must have no censored value, and no trait that the class never has."""
    data = chains.surrogate.data
    found = np.zeros((data.n, data.n_classes), bool)
    missing = data.missing
    for one in filter(can_collapse, chains.classes):
        found[:, one.c] = missing[:, ~one.seen.any(axis=0)].all(axis=1)
    if data.bounds:
        found &= ~data.bounds.cells.any(axis=1, keepdims=True)
    return found


class _Urgency(NamedTuple):
    """What each kind of error does to the probabilities. Each is 1 for one that just passes."""

    of_draws: Float[np.ndarray, "n N"]
    of_prior: Float[np.ndarray, "n N"]
    of_far: Float[np.ndarray, "n N"]

    @classmethod
    def of(cls, cells: _Cells) -> "_Urgency":
        def urgency(error: Float[np.ndarray, "n N"]) -> Float[np.ndarray, "n N"]:
            found = np.zeros(error.shape, np.float32)
            rows = np.flatnonzero(error.any(axis=1))
            found[rows] = cells.urgency(rows, error) / URGENT
            return found

        # A far row has a rough shift too, and the two errors can matter together but not alone.
        of_far = urgency(np.where(cells.far_error > 0, cells.whole_error(), 0))
        return cls(urgency(cells.error), urgency(cells.shift_error), of_far)


def _urgent_refits(
    cells: _Cells, folds: _Folds, chains: FreshChains, budget: Budget, seconds: float
) -> dict[Length, list[Refit]]:
    """For each length of chain, the folds whose errors call for one, the worst first.

    A cell that would take more than the ``seconds`` that are left to anneal gets a plain chain.
    """
    of_draws, of_prior, of_far = _Urgency.of(cells)
    wants_prior = (of_prior > 0.5) | cells.own_prior
    by_length: dict[Length, list[Refit]] = {own: [] for own in budget.plain + budget.annealed}

    # No plain chain helps a far row, so a cell that has been annealed can only be annealed longer.
    urgency = np.where(cells.annealed, np.maximum(of_draws, of_prior), of_far) * cells.can_anneal
    taken = cells.annealed.copy()
    class_seconds = cache(chains.class_seconds)
    for rows, c in folds.worst_first(urgency):
        only = urgency[rows, c] > 1
        at = (rows[only], c)
        had = np.max(cells.sweeps[at] * (of_prior[at] <= 1))
        length = next((own for own in budget.annealed if own.sweeps > had), None)
        if length and class_seconds(c, length) <= seconds:
            by_length[length].append(Refit(c, rows, bool(wants_prior[at].any()), only))
            taken[at] = True

    urgency = np.maximum(of_draws * (cells.sweeps < budget.plain[-1].draws), of_prior) * ~taken
    for rows, c in folds.worst_first(urgency):
        at = (rows[~taken[rows, c]], c)
        needed = np.max(
            np.where(cells.sweeps[at], cells.sweeps[at], cells.used[at]) * of_draws[at] ** 2
        )
        if of_prior[at].max() <= 1:  # only a longer chain can help
            needed = max(needed, cells.sweeps[at].max() + 1)
        length = next((own for own in budget.plain if own.draws >= needed), budget.plain[-1])
        by_length[length].append(Refit(c, rows, bool(wants_prior[at].any())))
    return by_length


def _affordable(
    by_length: dict[Length, list[Refit]], chains: FreshChains, seconds: float
) -> tuple[dict[Length, list[Refit]], float]:
    """The refits that these nominal seconds pay for, the short chains first; and what is left."""
    chosen = {}
    for length, refits in by_length.items():
        spent = np.cumsum(chains.seconds(refits, length)) if refits else np.zeros(0)
        if count := int(np.sum(spent <= seconds)):
            chosen[length] = refits[:count]
            seconds -= spent[count - 1]
    return chosen, seconds
