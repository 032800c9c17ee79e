"""Folds by chains of their own, for families that average over completions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jsetclass._progress import Progress, stage
from jsetclass.models.augmented import OneClass
from jsetclass.models.augmented.gibbs import GIBBS_WARMUP, Gibbs, gibbs_seconds, layout_of
from jsetclass.models.augmented.imputations import Estimate, Imputer, mean_of, whole_batches
from jsetclass.models.data import Bounds, Rows
from jsetclass.models.folds._other_rows import OtherRows, prior_seconds
from jsetclass.models.folds._stand_in import StandIn
from jsetclass.models.montecarlo import Draws

# The classes of folds are held until this many rows are waiting.
ROWS_AT_ONCE = 2**18


class FreshFold(NamedTuple):
    """Class ``c`` without the fold ``rows``, which it is wanted at. They need not be its own."""

    c: int
    rows: Int[np.ndarray, "m"]
    own_prior: bool = False


class Answer(NamedTuple):
    fold: FreshFold
    estimate: Estimate
    sampled: bool


class _Job(NamedTuple):
    """The class without the fold, and the fold's rows."""

    fold: FreshFold
    one: OneClass
    rows: Rows
    bounds: Bounds | None

    @classmethod
    def of(cls, fold: FreshFold, one: OneClass, rows: Rows, bounds: Bounds | None) -> "_Job":
        return cls(fold, one, rows, bounds and bounds.without(np.isnan(rows)).if_any())


@dataclass(frozen=True)
class FreshChains:
    classes: list[OneClass]
    stand_in: StandIn
    rng: np.random.Generator
    progress: Progress

    def seconds(self, folds: list[FreshFold], draws: int) -> np.ndarray:
        """Nominally, for each fold."""
        each = {c: self._class_seconds(c, draws) for c in {fold.c for fold in folds}}
        seconds = np.array([each[fold.c] for fold in folds])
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
            sampled = [job for job in jobs if not job.one.is_conjugate]
            for job in jobs:
                if job.one.is_conjugate:
                    yield self._answer(job, None, count)
                    advance(1)
            classes = [job.one for job in sampled]
            for i, drawn in sampler.sample_folds(classes, chains, draws) if classes else ():
                yield self._answer(sampled[i], drawn, count)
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

    def _answer(self, job: _Job, drawn: Draws | None, count: int) -> Answer:
        imputations = Imputer(job.one, drawn, self.rng).upto(count)
        found = mean_of(imputations, job.rows, count, bounds=job.bounds)
        return Answer(job.fold, found, sampled=drawn is not None)


def _in_batches(jobs: Iterator[_Job]) -> Iterator[list[_Job]]:
    batch: list[_Job] = []
    held = 0
    for job in jobs:
        batch.append(job)
        held += len(job.one.numbers)
        if held > ROWS_AT_ONCE:
            yield batch
            batch = []
            held = 0
    yield batch
