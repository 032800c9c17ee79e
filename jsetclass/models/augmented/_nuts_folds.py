"""NUTS on the folds of classes with gaps or heavy tails."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from jsetclass.models.augmented._nuts_target import RowProblems
from jsetclass.models.augmented._one_class import OneClass
from jsetclass.models.montecarlo import NO_ROWS, EllipticalDraws, Run, folds_at_once, sample


class FoldSampler(Protocol):
    def sample_folds(
        self, folds: list[OneClass], chains: int, draws: int
    ) -> Iterator[tuple[int, EllipticalDraws]]:
        """Each fold's position and draws, in any order."""


@dataclass(frozen=True)
class NutsFolds:
    """A fold is padded like its class, so that it needs no new compilation."""

    run: Run

    def sample_folds(
        self, folds: list[OneClass], chains: int, draws: int
    ) -> Iterator[tuple[int, EllipticalDraws]]:
        problems = RowProblems(folds)
        sampler = self.run.sampler._replace(chains=chains, draws=draws)
        at_once = folds_at_once(problems.target, sampler)
        for start in range(0, len(folds), at_once):
            some = range(start, min(start + at_once, len(folds)))
            posed, context = zip(*(problems.problem(i, NO_ROWS) for i in some), strict=True)
            plans = [self.run.plans[folds[i].c] for i in some]
            # Past the classes' own numbers, so that no fold repeats their random draws.
            numbers = [len(self.run.plans) + i for i in some]
            theta, _ = sample(problems.target, sampler, posed, plans, numbers, lambda done: None)
            found = problems.draws(theta, list(context))
            yield from ((i, found.take(i - start)) for i in some)
