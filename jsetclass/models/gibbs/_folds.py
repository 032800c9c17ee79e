"""Every row's likelihoods without its fold, under a prior that has not seen its batch of folds.

A *cell* is one row's likelihood under one class. Importance sampling gives it, unless the fold or
the prior would move the class too far, and then it is refitted. Cells whose errors could move a
probability get more imputations, and in the end a refit. What is left then stays doubtful.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass.models._algebra import whitening
from jsetclass.models._likelihood import BATCHES, REACH, REFITTED, TRUSTED, Likelihood
from jsetclass.models._request import Request
from jsetclass.models.conjugate import Distance, Prior, Surrogate, by_class
from jsetclass.models.conjugate.predictive import URGENT, Answer, Estimate, Refiner, mean_of
from jsetclass.models.data import Dataset, rank_in_class
from jsetclass.models.draws import LARGE_FOLD
from jsetclass.models.gibbs._batches import (
    Batch,
    batch_numbers,
    distances,
    fitted_batches,
    in_units,
    shape_of,
)
from jsetclass.models.gibbs._chains import (
    ImputedClass,
    Length,
    in_parts,
    numbers_held,
    sample,
    seeded,
)
from jsetclass.models.gibbs._classes import Classes, mass_of
from jsetclass.models.gibbs._reweighted import Reweighted

# Folds by chains of their own, under their batch's prior.


class _Job(NamedTuple):
    """Class ``c``, wanted at some ``rows`` of a batch."""

    batch: Batch
    c: int
    rows: Int[np.ndarray, "some"]


@dataclass(frozen=True, eq=False)
class Refits:
    """A class is drawn once for a batch, without the folds of all the rows that want it.

    So however many folds need it, it is refitted no more often than there are batches. ``fold`` is
    each row's, and ``thinning`` what each class's chains needed on the ``whole`` table.
    """

    data: Dataset
    fold: Int[np.ndarray, "n"]
    mass: Float[np.ndarray, "n"]
    batches: list[Batch]
    whole: Classes
    thinning: Int[np.ndarray, "N"]
    rng: np.random.Generator

    def answers(self, counts: Int[np.ndarray, "n N"]) -> Iterator[Answer]:
        """From at least so many imputations for each cell, or 0 if it is not wanted."""
        alike = defaultdict(list)
        for batch in self.batches:
            own = counts[batch.rows]
            for c in np.flatnonzero(own.any(axis=0)).tolist():
                length = Length.making(int(own[:, c].max()), int(self.thinning[c]))
                job = _Job(batch, c, batch.rows[own[:, c] > 0])
                alike[shape_of(batch.scaling), length].append(job)
        parts = [
            ([jobs[i] for i in part], length)
            for (_, length), jobs in alike.items()
            for part in in_parts(numbers_held(self.whole, length)[[job.c for job in jobs]])
        ]
        return seeded(self._answers, parts, self.rng)

    def _classes(self, jobs: list[_Job]) -> Classes:
        """Of one batch."""
        _, scaling, rough = jobs[0].batch
        members = [self.data.members[job.c] for job in jobs]
        kept = [
            own[~np.isin(self.fold[own], self.fold[job.rows])]
            for own, job in zip(members, jobs, strict=True)
        ]
        y = np.repeat(np.arange(len(jobs)), list(map(len, kept)))
        index = np.concatenate(kept)
        rows = (*in_units(scaling, self.data, index), self.mass[index])
        return Classes.of(
            rough.take(np.array([job.c for job in jobs])), len(scaling.traits), y, *rows
        )

    def _answers(self, jobs: list[_Job], length: Length, rng: np.random.Generator) -> list[Answer]:
        by_batch = groupby(jobs, lambda job: id(job.batch))
        classes = Classes.joined([self._classes(list(own)) for _, own in by_batch])
        answers = []
        for is_conjugate in np.unique(classes.are_conjugate):
            some = np.flatnonzero(classes.are_conjugate == is_conjugate)
            needed = Length(1, 0, 1, 1) if is_conjugate else length
            drawn = sample(classes.take(some), needed, rng)[0]
            for ((_, scaling, _), c, rows), own in zip((jobs[j] for j in some), drawn, strict=True):
                values, bounds = in_units(scaling, self.data, rows)
                found = mean_of([own.imputations], values, length.imputations, bounds)
                found = found._replace(log_f=found.log_f + scaling.log_jacobian(values, bounds))
                answers.append(Answer(rows, np.array([c]), found, length.imputations))
        return answers


# A row that makes up this much of its class's spread in some direction pins the imputations.
MOST_INFLUENCE = 0.5
# A conjugate class is downdated exactly, until rounding sets in.
MOST_EXACT_INFLUENCE = 1 - 1e-6
# The first pass takes 16, 64 or 256 imputations, as about so many numbers allow.
FIRST_NUMBERS = 12_000_000
# A class gets new chains only if one row is unsure of it for every so many of its own.
ROWS_FOR_ONE_UNSURE = 1000
# Unless every fold is refitted, a refit gets this many times fewer imputations than batches share.
REFITS_GET_FEWER = 4
FIRST_REFIT = 256


def _can_be_taken_out(
    fit: Surrogate, whole: Classes, batches: list[Batch]
) -> Bool[np.ndarray, "n"]:
    """The rows that importance sampling can take out of their class.

    Such a row is alone in its fold, has no interval, and is a small part of the class.
    """
    data, y = fit.data, fit.data.y
    found = np.zeros(data.n, bool)
    limit = np.where(whole.are_conjugate, MOST_EXACT_INFLUENCE, MOST_INFLUENCE)
    for batch in batches:
        if batch.keeps_every_column:
            rows, gram = batch.rows, fit.moments.gram + batch.prior_gram(fit.moments.origin)
            found[rows] = fit.influence(rows, whitening(gram)) < limit[y[rows]]
    is_rare = (LARGE_FOLD * whole.seen <= 1) & ~whole.are_conjugate[:, None]
    found &= ~np.any(is_rare[y] & ~data.missing, axis=1)
    if data.groups is not None:
        found &= np.bincount(data.groups)[data.groups] == 1
    return found & ~data.bounds.cells.any(axis=1) if data.bounds else found


def _shortfall(distance: Distance) -> Float[np.ndarray, "n"]:
    """How far too low a mean over a normal class's imputations may be, in the log.

    A row that outweighs the rest of a class would move its missing values, and gain by that. For
    entry errors the gain has been up to half of the row's surprise in that class. So a class may
    yet lead if it lags by less than the surprise in the leading class, or in the row's own if that
    is less. What chance gives one of n rows does not count.
    """
    chance = np.clip(len(distance.k) * distance.tail(), np.finfo(float).tiny, 1)
    return np.where(distance.statistic * distance.k > distance.v, -np.log(chance), 0)


class _Cells(Refiner):
    """A cell that is not ``refitted`` has a ``shift`` for its batch's prior, with its own error."""

    def __init__(
        self, reweighted: Reweighted, refits: Refits, most: int, most_refitted: int
    ) -> None:
        data = refits.data
        counts = np.tile(data.class_counts, data.n_classes // len(data.class_counts))
        wanted = data.levels.wanted(data.y) if data.levels else True
        super().__init__(data.n, counts, np.full(data.n_classes, most), wanted)
        self.reweighted, self.refits, self.most_refitted = reweighted, refits, most_refitted
        self.shift, self.shift_error = np.zeros((2, *self.log_f.shape), np.float32)
        self.refitted = self.wanted.copy()

    def first_pass(self, carried: Bool[np.ndarray, "n N"], shares_prior: bool) -> Iterator[Answer]:
        """Importance sampling is tried on the ``carried`` cells. All others are refitted."""
        batches, (n, p) = self.refits.batches, self.refits.whole.w.shape
        numbers = len(self.most) * p * (n + len(batches) * p)
        affordable = min(FIRST_NUMBERS // numbers, self.reweighted.at_hand.max())
        count = next((own for own in (256, 64) if own <= affordable), BATCHES)
        for answer, shift, error in self.reweighted.shifts(batches, carried, count, shares_prior):
            at = np.ix_(answer.rows, answer.classes)
            self.shift[at], self.shift_error[at], self.refitted[at] = shift, error, ~carried[at]
            yield self.shifted(answer)
        yield from self.refit(self.refitted * np.int32(count))

    def shifted(self, answer: Answer) -> Answer:
        at = np.ix_(answer.rows, answer.classes)
        log_f, error, excess = answer.estimate
        error = np.hypot(error, self.shift_error[at])
        return answer._replace(estimate=Estimate(log_f + self.shift[at], error, excess))

    def refit(self, counts: Int[np.ndarray, "n N"]) -> Iterator[Answer]:
        self.refitted |= counts > 0
        for answer in self.refits.answers(np.minimum(counts, self.most_refitted)):
            is_last = answer.terms >= self.most_refitted
            yield answer._replace(terms=int(self.most[0])) if is_last else answer

    def improved(
        self, rows: Int[np.ndarray, "m"], counts: Int[np.ndarray, "m N"]
    ) -> Iterator[Answer]:
        """New chains are dear, so they run only where errors are urgent."""
        asked, is_urgent = np.zeros_like(self.used), np.zeros_like(self.refitted)
        asked[rows] = counts
        doubtful = self.are_doubtful(rows) | self.are_doubtful(rows, flat=True)
        is_urgent[rows] = self.urgency(rows) > np.where(doubtful, 1, URGENT)
        is_urgent &= ROWS_FOR_ONE_UNSURE * is_urgent.sum(axis=0) > self.refits.data.counts
        is_stuck = (2 * self.shift_error**2 > self.error**2) & ~self.refitted
        is_new = (asked > self.reweighted.at_hand) & ~is_urgent
        shared = asked * ~(self.refitted | is_stuck | is_new)
        own = np.where(is_stuck, np.minimum(asked, FIRST_REFIT), asked * self.refitted) * is_urgent
        yield from map(self.shifted, self.reweighted.answers(shared))
        yield from self.refit(own)


def left_out(
    fit: Surrogate,
    given: Prior | None,
    request: Request,
    whole: Classes,
    drawn: list[ImputedClass],
    thinning: Int[np.ndarray, "N"],
    most: int,
) -> tuple[Likelihood, Distance]:
    """From what was ``drawn`` of the ``whole`` classes. A cell gets at ``most`` so many terms."""
    data, heavy, progress = fit.data, fit.nu is not None, request.progress
    fold, every_fold = data.fold, request.loo == "refit"
    batch = fold if every_fold or data.folds_are_given else batch_numbers(fit, fold)
    batches = fitted_batches(data, batch, given, heavy, progress)

    has_traits = ~data.missing.all(axis=1)
    alone = _can_be_taken_out(fit, whole, batches) & has_traits
    place = np.full(data.n, -1)
    place[has_traits] = rank_in_class(data.y[has_traits])
    rngs = np.random.default_rng([request.seed, 1]).spawn(2)
    reweighted = Reweighted(data, np.where(alone, place, -1), whole, drawn, thinning, rngs[0])
    refits = Refits(data, fold, mass_of(fit), batches, whole, thinning, rngs[1])
    cells = _Cells(reweighted, refits, most, most if every_fold else most // REFITS_GET_FEWER)

    stays = np.zeros((int(fold.max()) + 1, data.n_classes), bool)
    stays[fold[has_traits & ~alone], data.y[has_traits & ~alone]] = True
    carried = cells.wanted & ~stays[fold] & (not every_fold)
    shares_prior = not (by_class(given) if given else data.levels)
    cells.take_in(cells.first_pass(carried, shares_prior), progress, "likelihood", cells.wanted)
    cells.refine(cells.improved, progress)

    points = fit.points()
    distance = distances(data, batches, points, data.y)
    is_sampled = cells.error > 0
    if not heavy:
        of_leader = distances(data, batches, points, cells.log_f.argmax(axis=1))
        far = (np.minimum(_shortfall(distance), _shortfall(of_leader)) / REACH).astype(np.float32)
        cells.error = np.hypot(cells.error, far[:, None] * is_sampled)
    status = np.where(cells.refitted & is_sampled & (not every_fold), REFITTED, TRUSTED)
    return cells.likelihood(status.astype(np.int8)), distance
