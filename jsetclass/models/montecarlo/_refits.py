"""Folds by fresh draws."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jsetclass._progress import Progress, stage
from jsetclass.models._likelihood import DOUBTFUL, TRUSTED, error_of_weak
from jsetclass.models.data import Rows
from jsetclass.models.draws import EllipticalDraws
from jsetclass.models.montecarlo._folds import Fold, FoldEstimate
from jsetclass.models.montecarlo._nuts import Run, folds_at_once, sample


class FoldDraws(NamedTuple):
    fold: Fold
    draws: EllipticalDraws
    is_healthy: bool  # whether its chains passed their checks


def fresh_draws(
    run: Run, folds: list[Fold], chains: int, progress: Progress
) -> Iterator[FoldDraws]:
    """Draw each fold's class afresh, with the compiled code of the whole class."""
    problems = run.problems
    sampler = run.sampler._replace(chains=chains)
    at_once = folds_at_once(problems.target, sampler)
    advance = stage(progress, "refitting folds", len(folds) * chains)
    for start in range(0, len(folds), at_once):
        batch = folds[start : start + at_once]
        posed, context = zip(
            *(problems.problem(fold.c, fold.left_out) for fold in batch), strict=True
        )
        # Past the classes' own numbers, so that no fold repeats their random draws.
        numbers = [len(run.plans) + fold.left_out[0] for fold in batch]
        plans = [run.plans[fold.c] for fold in batch]
        theta, health = sample(problems.target, sampler, posed, plans, numbers, advance)
        for i, poor in enumerate(health.poor()):
            yield FoldDraws(batch[i], problems.draws(theta[i : i + 1], [context[i]]), not poor)


def refitted_estimate(drawn: FoldDraws, rows: Rows, least: int) -> FoldEstimate:
    """The mean over the fold's draws. A row is doubtful unless it has ``least`` effective ones."""
    mean: Any = drawn.draws.mean_density(rows[drawn.fold.wanted])
    weak = ~(mean.effective >= least)
    statuses = np.where(weak[:, 0] | (not drawn.is_healthy), DOUBTFUL, TRUSTED)
    return FoldEstimate(drawn.fold, mean.log_f[:, 0], error_of_weak(mean, weak)[:, 0], statuses)
