"""Folds by Gibbs chains of their own."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jsetclass._engine import rows_at_once
from jsetclass._progress import Progress, stage
from jsetclass.models.augmented._one_class import AugmentedDraws, OneClass
from jsetclass.models.augmented._surrogate import OtherRows, Surrogate
from jsetclass.models.augmented.gibbs import GIBBS_WARMUP, Gibbs, gibbs_seconds, layout_of
from jsetclass.models.augmented.imputations import (
    Imputer,
    annealed_mean,
    can_collapse,
    collapsed_seconds,
)
from jsetclass.models.conjugate.predictive import Estimate, mean_of, whole_batches
from jsetclass.models.data import Bounds, Rows


class Length(NamedTuple):
    """The draws of a fold's chains, in all, and the steps in which each is then annealed."""

    draws: int
    steps: int = 0

    @property
    def sweeps(self) -> int:
        return self.draws * max(self.steps, 1)


class Refit(NamedTuple):
    """Class ``c`` without the fold ``rows``, wanted at those rows, which need not be its own.

    With ``own_prior``, the default prior is estimated again without them. Annealing is done row by
    row, so it answers ``only`` some of them.
    """

    c: int
    rows: Int[np.ndarray, "m"]
    own_prior: bool = False
    only: Bool[np.ndarray, "m"] | None = None

    @property
    def answered(self) -> Int[np.ndarray, "some"]:
        return self.rows if self.only is None else self.rows[self.only]


class Answer(NamedTuple):
    refit: Refit
    estimate: Estimate
    sampled: bool
    annealed: Bool[np.ndarray, "some"]


class _Job(NamedTuple):
    """The class without the fold, and the fold's rows."""

    refit: Refit
    one: OneClass
    rows: Rows
    bounds: Bounds | None

    @classmethod
    def of(cls, refit: Refit, one: OneClass, rows: Rows, bounds: Bounds | None) -> "_Job":
        return cls(refit, one, rows, bounds and bounds.without(np.isnan(rows)).if_any())


@dataclass(frozen=True)
class FreshChains:
    """Draws classes without their folds, and averages over imputations from those draws."""

    classes: list[OneClass]
    surrogate: Surrogate
    gibbs: Gibbs
    rng: np.random.Generator
    progress: Progress

    def seconds(self, refits: list[Refit], length: Length) -> np.ndarray:
        """Nominally, for each fold."""
        kinds = [(refit.c, length.steps * len(refit.answered)) for refit in refits]
        each = {
            kind: self.class_seconds(kind[0], Length(length.draws, kind[1])) for kind in set(kinds)
        }
        seconds = np.array([each[kind] for kind in kinds])
        # The classes of one fold share its prior.
        first = {
            refit.rows[0]: i for i, refit in reversed(list(enumerate(refits))) if refit.own_prior
        }
        seconds[list(first.values())] += self.surrogate.em_seconds()
        return seconds

    def class_seconds(self, c: int, length: Length) -> float:
        one = self.classes[c]
        if one.is_conjugate:
            return 1e-3
        # Imputing a draw on the host takes about as long as a core takes to make it.
        heavy = one.nu is not None
        sweep = gibbs_seconds([layout_of(one.seen, heavy, one.censored)], one.p, heavy)[0]
        of_gibbs = 5e-3 + (1.5 * length.draws + 2 * GIBBS_WARMUP) * sweep
        return of_gibbs + collapsed_seconds(one, length.draws, length.steps)

    def answers(self, refits: list[Refit], chains: int, length: Length) -> Iterator[Answer]:
        advance = stage(self.progress, "refitting folds", len(refits))
        draws = length.draws // chains
        count = whole_batches(length.draws)
        for jobs in _in_batches(self._jobs(refits)):
            sampled = [job for job in jobs if not job.one.is_conjugate]
            for job in jobs:
                if job.one.is_conjugate:
                    yield self._answer(job, None, count, steps=0)
                    advance(1)
            classes = [job.one for job in sampled]
            for i, drawn in self.gibbs.sample_folds(classes, chains, draws) if classes else ():
                yield self._answer(sampled[i], drawn, count, length.steps)
                advance(1)

    def _jobs(self, refits: list[Refit]) -> Iterator[_Job]:
        """Folds of the same rows come together, and share the EM fit that has not seen them."""
        data = self.surrogate.data
        others: dict[int, OtherRows] = {}
        for refit in sorted(refits, key=lambda refit: refit.rows[0]):
            one = self.classes[refit.c]
            rows = data.rows[refit.answered]
            bounds = data.bounds and data.bounds.take(refit.answered)
            if not refit.own_prior:
                yield _Job.of(refit, one.without(refit.rows), rows, bounds)
                continue
            if refit.rows[0] not in others:
                others = {refit.rows[0]: OtherRows.of(self.surrogate, refit.rows)}
            rest = others[refit.rows[0]]
            yield _Job.of(refit, rest.one_class(one), rest.as_seen(rows, data.q), bounds)

    def _answer(self, job: _Job, drawn: AugmentedDraws | None, count: int, steps: int) -> Answer:
        imputer = Imputer(job.one, drawn, self.rng, by_row=steps > 0)
        found = mean_of(imputer.upto(count), job.rows, count, bounds=job.bounds)
        annealed = np.zeros(len(job.rows), bool)
        if steps and can_collapse(job.one):
            better = annealed_mean(imputer, job.rows, count, steps)
            annealed = np.isfinite(better.log_f)
            found = Estimate(*np.where(annealed, better, found))
        return Answer(job.refit, found, drawn is not None, annealed)


def _in_batches(jobs: Iterator[_Job]) -> Iterator[list[_Job]]:
    """The classes of folds are held only until so many rows are waiting."""
    batch: list[_Job] = []
    held = 0
    for job in jobs:
        batch.append(job)
        held += len(job.one.numbers)
        if held > rows_at_once(job.one.p):
            yield batch
            batch = []
            held = 0
    yield batch
