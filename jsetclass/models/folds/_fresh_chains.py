"""Folds by chains of their own, for families that average over completions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jsetclass._progress import Progress, stage
from jsetclass.models.augmented import OneClass
from jsetclass.models.augmented.gibbs import GIBBS_WARMUP, Gibbs, gibbs_seconds, layout_of
from jsetclass.models.augmented.imputations import (
    Estimate,
    Imputer,
    mean_of,
    weighted_mean,
    whole_batches,
)
from jsetclass.models.data import Bounds, Rows
from jsetclass.models.folds._bridge import bridge
from jsetclass.models.folds._other_rows import OtherRows, prior_seconds
from jsetclass.models.folds._stand_in import StandIn
from jsetclass.models.montecarlo import Draws

# The classes of folds are held until this many rows are waiting.
ROWS_AT_ONCE = 2**18


class FreshFold(NamedTuple):
    """Class ``c`` without the fold ``rows``, which it is wanted at. They need not be its own.

    Each ``bridged`` row also gets a chain that has seen it.
    """

    c: int
    rows: Int[np.ndarray, "m"]
    own_prior: bool = False
    bridged: tuple[int, ...] = ()  # positions in ``rows``


class Answer(NamedTuple):
    fold: FreshFold
    estimate: Estimate
    sampled: bool


class _Job(NamedTuple):
    """The class without the fold, and then with each row that is ``bridged``."""

    fold: FreshFold
    rows: Rows
    bounds: Bounds | None
    classes: list[OneClass]
    bridged: list[int]

    @classmethod
    def of(cls, fold: FreshFold, one: OneClass, rows: Rows, bounds: Bounds | None) -> "_Job":
        # Both sides of a bridge must complete the same traits.
        seen = ~np.isnan(rows[:, -one.d :])
        fits = seen.any(axis=1) & ~seen[:, ~one.seen.any(axis=0)].any(axis=1)
        if bounds := bounds and bounds.without(np.isnan(rows)).if_any():
            fits &= ~bounds.cells.any(axis=1)
        bridged = [i for i in fold.bridged if fits[i] and not one.is_conjugate]
        return cls(fold, rows, bounds, [one, *(one.with_row(rows[i]) for i in bridged)], bridged)


@dataclass(frozen=True)
class FreshChains:
    classes: list[OneClass]
    stand_in: StandIn
    rng: np.random.Generator
    progress: Progress

    def seconds(self, folds: list[FreshFold], draws: int) -> np.ndarray:
        """Nominally, for each fold."""
        each = {c: self._class_seconds(c, draws) for c in {fold.c for fold in folds}}
        seconds = np.array([each[fold.c] * (1 + len(fold.bridged)) for fold in folds])
        # The classes of one fold share its prior.
        first = {fold.rows[0]: i for i, fold in reversed(list(enumerate(folds))) if fold.own_prior}
        seconds[list(first.values())] += prior_seconds(self.stand_in, by_pilot=True)
        return seconds

    def _class_seconds(self, c: int, draws: int) -> float:
        one = self.classes[c]
        if one.is_conjugate:
            return 1e-3
        # Completing a draw on the host takes about as long as a core takes to make it.
        heavy = one.nu is not None
        sweep = gibbs_seconds([layout_of(one.seen, heavy, one.censored)], one.p, heavy)[0]
        return 5e-3 + (1.5 * draws + 2 * GIBBS_WARMUP) * sweep

    def answers(
        self, folds: list[FreshFold], sampler: Gibbs, chains: int, draws: int
    ) -> Iterator[Answer]:
        advance = stage(self.progress, "refitting folds", len(folds))
        count = whole_batches(chains * draws)
        for jobs in _in_batches(self._posed(folds)):
            drawn: list[dict[int, Draws]] = [{} for _ in jobs]
            places = []
            for i, job in enumerate(jobs):
                if job.classes[0].is_conjugate:
                    yield self._answer(job, {}, count)
                    advance(1)
                else:
                    places += [(i, j) for j in range(len(job.classes))]
            classes = [jobs[i].classes[j] for i, j in places]
            for place, found in sampler.sample_folds(classes, chains, draws) if classes else ():
                i, j = places[place]
                drawn[i][j] = found
                if len(drawn[i]) == len(jobs[i].classes):
                    yield self._answer(jobs[i], drawn[i], count)
                    drawn[i].clear()
                    advance(1)

    def _posed(self, folds: list[FreshFold]) -> Iterator[_Job]:
        """Folds of the same rows come together, and share the pilot fit that has not seen them."""
        others: dict[int, OtherRows] = {}
        for fold in sorted(folds, key=lambda fold: fold.rows[0]):
            one = self.classes[fold.c]
            rows = self.stand_in.rows[fold.rows]
            bounds = self.stand_in.bounds and self.stand_in.bounds.take(fold.rows)
            if not fold.own_prior:
                yield _Job.of(fold, one.without(fold.rows), rows, bounds)
                continue
            if fold.rows[0] not in others:
                others = {fold.rows[0]: OtherRows.of(self.stand_in, fold.rows)}
            rest = others[fold.rows[0]]
            one = one.without(one.numbers) if rest.em is None else rest.one_class(fold.c, one)
            yield _Job.of(fold, one, rest.as_seen(rows, self.stand_in.q), bounds)

    def _answer(self, job: _Job, drawn: dict[int, Draws], count: int) -> Answer:
        without = Imputer(job.classes[0], drawn.get(0), self.rng).upto(count)
        found = mean_of(without, job.rows, count, bounds=job.bounds)
        for j, i in enumerate(job.bridged, 1):
            imputer = Imputer(job.classes[j], drawn[j], self.rng)
            with_it = imputer.upto(count)
            ((_, first),) = without.log_terms(job.rows[[i]], count)
            ((_, second),) = with_it.log_terms(job.rows[[i]], count, imputer.weight[-1:])
            weights = (without.log_weight, with_it.log_weight)
            log_f, *sides = bridge(first[0], second[0], *weights)
            errors = [
                weighted_mean(a[None], b[None]).error[0]
                for a, b in zip(sides, weights, strict=True)
            ]
            if (error := np.hypot(*errors)) < found.error[i]:
                found.log_f[i] = log_f
                found.error[i] = error
        return Answer(job.fold, found, sampled=bool(drawn))


def _in_batches(jobs: Iterator[_Job]) -> Iterator[list[_Job]]:
    batch: list[_Job] = []
    held = 0
    for job in jobs:
        batch.append(job)
        held += sum(len(one.numbers) for one in job.classes)
        if held > ROWS_AT_ONCE:
            yield batch
            batch = []
            held = 0
    yield batch
