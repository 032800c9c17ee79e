"""Folds by fresh draws."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jsetclass import _checks as checks
from jsetclass._progress import Progress, stage
from jsetclass.models._likelihood import DOUBTFUL, REFITTED, Likelihood
from jsetclass.models.data import Rows
from jsetclass.models.folds._bridge import bridge
from jsetclass.models.folds._by_draws import Fold
from jsetclass.models.folds._importance import effective_draws
from jsetclass.models.montecarlo import (
    Draws,
    Run,
    by_draw,
    error_of_weak,
    folds_at_once,
    mean_over_draws,
    sample,
)


@dataclass(frozen=True)
class Refit:
    """Draw each fold's class afresh. A fold with a row that rests on too few draws is unsettled.

    Args:
        least: the effective draws that a row needs.
        status: what a row that has them is marked as.
        final: no step follows. A weak row is then bridged to the full fit's draws, and chains that
            fail their checks are warned of.
    """

    run: Run
    rows: Rows
    chains: int
    least: int
    status: int
    final: bool
    progress: Progress

    def __call__(self, folds: list[Fold], found: Likelihood) -> list[Fold]:
        unsettled = []
        unhealthy = 0
        for fold, draws, poor in self._draw(folds):
            log_f, effective, error, status = self._likelihood(fold, draws)
            weak = poor | ~(effective >= self.least)
            found.log_f[fold.wanted, fold.c] = log_f
            found.error[fold.wanted, fold.c] = error
            found.status[fold.wanted, fold.c] = np.where(weak, DOUBTFUL, status)
            if weak.any():
                unsettled.append(fold)
            unhealthy += poor
        if self.final and unhealthy > len(folds) / 10:
            checks.warn(
                f"NUTS failed its checks in {unhealthy} of {len(folds)} refitted folds, whose rows "
                "are marked doubtful; raise draws and warmup"
            )
        return unsettled

    def _draw(self, folds: list[Fold]) -> Iterator[tuple[Fold, Draws, bool]]:
        """Each fold with its draws, and whether their chains failed a check."""
        problems = self.run.problems
        sampler = self.run.sampler._replace(chains=self.chains)
        at_once = folds_at_once(problems.target, sampler)
        advance = stage(self.progress, "refitting folds", len(folds) * sampler.chains)
        for start in range(0, len(folds), at_once):
            batch = folds[start : start + at_once]
            posed, context = zip(
                *(problems.problem(fold.c, fold.left_out) for fold in batch), strict=True
            )
            # Past the classes' own numbers, so that no fold repeats their random draws.
            numbers = [len(self.run.plans) + fold.left_out[0] for fold in batch]
            plans = [self.run.plans[fold.c] for fold in batch]
            theta, health = sample(problems.target, sampler, posed, plans, numbers, advance)
            for i, poor in enumerate(health.poor()):
                yield batch[i], problems.draws(theta[i : i + 1], [context[i]]), poor

    def _likelihood(
        self, fold: Fold, draws: Draws
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        """The rows' log f, effective draws and error, and their status if the draws are enough."""
        rows = self.rows[fold.wanted]
        mean = mean_over_draws(draws, rows)
        log_f = mean.log_f[:, 0]
        effective = mean.effective[:, 0]
        error = error_of_weak(mean, ~(mean.effective >= self.least))[:, 0]
        if not self.final or len(rows) > 1 or effective[0] >= self.least:
            return log_f, effective, error, self.status
        with_it = by_draw(self.run.draws.take(fold.c), rows)[0]
        log_f[0], *sides = bridge(by_draw(draws, rows)[0], with_it)
        effective[0] = min(map(effective_draws, sides))
        # Each side of the bridge adds its own variance.
        return log_f, effective, np.nan_to_num(np.sqrt(2 / effective)), REFITTED
