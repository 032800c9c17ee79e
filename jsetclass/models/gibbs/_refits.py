"""Folds by chains of their own, under their batch's prior."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass.models.conjugate.predictive import Answer, mean_of
from jsetclass.models.data import Dataset
from jsetclass.models.gibbs._batches import Batch, in_units, shape_of
from jsetclass.models.gibbs._chains import Length, in_parts, numbers_held, sample, seeded
from jsetclass.models.gibbs._classes import Classes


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
