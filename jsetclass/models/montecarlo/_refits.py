"""Folds by fresh draws."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, logsumexp

from jsetclass._progress import Progress, stage
from jsetclass.models._likelihood import DOUBTFUL, REFITTED
from jsetclass.models.data import Rows
from jsetclass.models.montecarlo._folds import Fold, FoldEstimate, effective_draws
from jsetclass.models.montecarlo._mean import Draws, by_draw, error_of_weak, mean_over_draws
from jsetclass.models.montecarlo._nuts import Run, folds_at_once, sample


class FoldDraws(NamedTuple):
    fold: Fold
    draws: Draws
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


def refitted_estimate(
    drawn: FoldDraws, rows: Rows, least: int, status: int, bridge_to: Draws | None = None
) -> FoldEstimate:
    """The mean over the fold's draws. A row gets ``status`` if it has ``least`` effective ones.

    A fold of one row that has fewer is bridged to the whole classes' draws, if those are given.
    """
    mean = mean_over_draws(drawn.draws, rows[drawn.fold.wanted])
    weak = ~(mean.effective >= least)
    if bridge_to is not None and weak.size == 1 and weak.all():
        return bridged_estimate(drawn, bridge_to, rows, least)
    statuses = np.where(weak[:, 0] | (not drawn.is_healthy), DOUBTFUL, status)
    return FoldEstimate(drawn.fold, mean.log_f[:, 0], error_of_weak(mean, weak)[:, 0], statuses)


def bridged_estimate(drawn: FoldDraws, whole: Draws, rows: Rows, least: int) -> FoldEstimate:
    """One row's likelihood without itself, by bridge sampling (Meng & Wong 1996).

    For an outlier, the mean over the fold's draws is too low, and the harmonic mean over the
    ``whole`` class's draws too high. The bridge uses their overlap.
    """
    row = rows[drawn.fold.wanted]
    without = by_draw(drawn.draws, row)[0]
    with_it = by_draw(whole.take(drawn.fold.c), row)[0]
    sizes = np.log(len(with_it) / len(without))
    log_f = logsumexp(without) - np.log(len(without))
    for _ in range(100):
        up = log_expit(without + sizes - log_f)
        down = log_expit(log_f - sizes - with_it)
        change = logsumexp(up) - logsumexp(down)
        log_f += change
        if abs(change) < 1e-6:
            break
    effective = np.array([min(effective_draws(up), effective_draws(down))], np.float32)
    status = np.where((effective >= least) & drawn.is_healthy, REFITTED, DOUBTFUL)
    # Each side of the bridge adds its own variance.
    return FoldEstimate(
        drawn.fold, np.array([log_f]), np.nan_to_num(np.sqrt(2 / effective)), status
    )
