"""Likelihoods with each row, or each group of rows, left out. Nothing here knows the family.

Leaving rows out changes only the classes they belong to. With draws from the full posterior that
is importance sampling, with weights 1 / f(rows; draw). A fold whose weights are too uneven takes
the closed form where there is one; otherwise it is Pareto-smoothed, and refitted if that fails.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from scipy.special import log_expit, logsumexp, softmax

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array
from jsetclass._progress import Progress, stage
from jsetclass.models import _nuts as nuts
from jsetclass.models._model import (
    CLOSED_FORM,
    DOUBTFUL,
    REFITTED,
    SMOOTHED,
    TRUSTED,
    Likelihood,
    Model,
)
from jsetclass.models._monte_carlo import Draws, by_draw, predictive
from jsetclass.models._scaling import indices_by

MAX_PARETO_K = 0.7
ROWS_AT_ONCE = 512
REPAIR_CHAINS = 2
# A fold that takes this share of its class moves the posterior too far for importance sampling,
# and the weights that would show it are too rare to be drawn.
LARGE_FOLD = 0.2


class Family(Protocol):
    """Poses each class, with or without some rows, as a problem for NUTS."""

    default_warmup: int

    @property
    def target(self) -> nuts.Target: ...

    def problem(self, c: int, left_out: np.ndarray) -> tuple[Any, Any]: ...

    def draws(self, theta: np.ndarray, context: list[Any]) -> Draws: ...


class Fold(NamedTuple):
    """Class ``c`` without the rows ``left_out``, wanted at the rows ``wanted``: their whole group."""

    c: int
    left_out: np.ndarray
    wanted: np.ndarray


def _smooth_tile(log_weights: Array, _: None) -> tuple[Array, Array]:
    from blackjax.diagnostics import psis_weights

    return jax.vmap(psis_weights)(log_weights)


def _effective(log_weights: np.ndarray) -> Array:
    return 1 / np.sum(softmax(log_weights, axis=-1) ** 2, axis=-1)


def _bridge(without: np.ndarray, with_it: np.ndarray) -> tuple[float, float]:
    """A row's left-out log likelihood and its effective draws, by Meng and Wong's bridge sampling.

    The arguments are its log density under draws made without it and with it. For an outlier the
    first set's mean is too low and the second's harmonic mean too high; the bridge uses their
    overlap.
    """
    log_f = logsumexp(without) - np.log(len(without))
    for _ in range(100):
        odds = np.log(len(with_it) / len(without)) - log_f
        up = log_expit(without + odds)
        down = log_expit(-with_it - odds)
        log_f += logsumexp(up) - logsumexp(down)
    return log_f, min(_effective(up), _effective(down))


def _in_batches(folds: list[Fold]) -> Iterator[list[Fold]]:
    """Folds of one class, with few enough rows to hold every draw's density."""
    batch: list[Fold] = []
    rows = 0
    for fold in sorted(folds, key=lambda fold: fold.c):
        if batch and (fold.c != batch[0].c or rows + len(fold.wanted) > ROWS_AT_ONCE):
            yield batch
            batch = []
            rows = 0
        batch.append(fold)
        rows += len(fold.wanted)
    if batch:
        yield batch


@dataclass
class CrossValidation:
    model: Model
    family: Family
    sampler: nuts.Sampler
    plans: list[nuts.Plan]
    rows: np.ndarray
    y: np.ndarray
    progress: Progress

    def run(self, groups: np.ndarray | None, refit_all: bool) -> Likelihood:
        sampled = self.model._draws is not None
        counts = self.model.counts
        if groups is None and not refit_all:
            found = self.model._likelihood(self.rows, self.y, self.progress)
            doubtful = found.status[np.arange(len(self.y)), self.y] == DOUBTFUL
            doubtful |= sampled & (LARGE_FOLD * counts <= 1)[self.y]
            folds = [Fold(self.y[i[0]], i, i) for i in np.flatnonzero(doubtful)[:, None]]
        else:
            found = self.model._likelihood(self.rows, None, self.progress)
            groups = np.arange(len(self.y)) if groups is None else groups
            folds = [
                Fold(c, rows[self.y[rows] == c], rows)
                for rows in indices_by(groups, groups.max() + 1)
                for c in np.unique(self.y[rows])
            ]
        if sampled and not refit_all:
            small = [fold for fold in folds if len(fold.left_out) < LARGE_FOLD * counts[fold.c]]
            folds = [fold for fold in folds if len(fold.left_out) >= LARGE_FOLD * counts[fold.c]]
            folds += [fold for batch in _in_batches(small) for fold in self._reweigh(batch, found)]
        if sampled and (refit_all or not self.model._conjugate):
            folds = self._refit(folds, found, refit_all)
        if exact := self.model._conjugate:
            for c, left_out, wanted in folds:
                own = exact.without(c, self.rows[left_out])
                found.log_f[wanted, c] = own.log_likelihood(self.rows[wanted])[:, 0]
                found.status[wanted, c] = CLOSED_FORM if sampled else TRUSTED
        return self.model._finish(self.rows, found)

    def _reweigh(self, folds: list[Fold], found: Likelihood) -> list[Fold]:
        """Importance sampling for folds of one class. Returns those that it fails."""
        assert self.model._draws is not None
        c = folds[0].c
        draws = self.model._draws.take(folds[0].c)
        wanted = np.concatenate([fold.wanted for fold in folds])
        fold_of = np.repeat(np.arange(len(folds)), [len(fold.wanted) for fold in folds])
        pieces = [
            slice(start, start + ROWS_AT_ONCE) for start in range(0, len(wanted), ROWS_AT_ONCE)
        ]
        log_weights = np.zeros((len(folds), draws.shape[1]))
        for piece in pieces:
            log_f = by_draw(draws, self.rows[wanted[piece]])
            own = self.y[wanted[piece]] == c
            np.subtract.at(log_weights, fold_of[piece][own], log_f[own])
        log_weights -= logsumexp(log_weights, axis=1, keepdims=True)

        status = np.where(_effective(log_weights) >= self.model._least_effective, TRUSTED, DOUBTFUL)
        if not self.model._conjugate and (uneven := np.flatnonzero(status)).size:
            size = 32 * draws.shape[1]
            log_weights[uneven], k = engine.map_rows(
                _smooth_tile, log_weights[uneven], None, 4 * size, size
            )
            status[uneven[k <= MAX_PARETO_K]] = SMOOTHED
        for piece in pieces if (status != DOUBTFUL).any() else ():
            # The first pass's densities are still at hand unless one large group had to be split.
            log_f = log_f if len(pieces) == 1 else by_draw(draws, self.rows[wanted[piece]])
            terms = log_f + log_weights[fold_of[piece]]
            found.log_f[wanted[piece], c] = logsumexp(terms, axis=1)
            weak = _effective(terms) < self.model._least_effective
            found.status[wanted[piece], c] = np.where(weak, DOUBTFUL, status[fold_of[piece]])
        if self.model._conjugate:
            status[fold_of[found.status[wanted, c] == DOUBTFUL]] = DOUBTFUL
        return [fold for fold, result in zip(folds, status, strict=True) if result == DOUBTFUL]

    def _refit(self, folds: list[Fold], found: Likelihood, literal: bool) -> list[Fold]:
        """Fresh draws for each fold. Returns those with a row that still rests on too few."""
        sampler = self.sampler
        if not literal:
            sampler = sampler._replace(chains=min(sampler.chains, REPAIR_CHAINS))
        fold_bytes = 16 * sampler.chains * sampler.draws * self.family.target.dimension
        at_once = int(np.clip(min(2**28, engine.budget() // 4) // fold_bytes, 1, 256))
        advance = stage(self.progress, "refitting folds", len(folds) * sampler.chains)
        weak_folds = []
        unhealthy = 0
        for start in range(0, len(folds), at_once):
            batch = folds[start : start + at_once]
            problems, context = zip(
                *(self.family.problem(fold.c, fold.left_out) for fold in batch), strict=True
            )
            numbers = [len(self.plans) + fold.left_out[0] for fold in batch]
            plans = [self.plans[fold.c] for fold in batch]
            theta, health = nuts.sample(
                self.family.target, sampler, problems, plans, numbers, advance
            )
            for i, (fold, poor) in enumerate(zip(batch, health.poor(), strict=True)):
                draws = self.family.draws(theta[i : i + 1], [context[i]])
                log_f, effective = predictive(draws, self.rows[fold.wanted])
                repaired = not literal
                if (
                    len(fold.wanted) == 1
                    and not self.model._conjugate
                    and not effective >= self.model._least_effective
                ):
                    assert self.model._draws is not None
                    both = (draws, self.model._draws.take(fold.c))
                    log_f[0], effective[0] = _bridge(
                        *(by_draw(each, self.rows[fold.wanted])[0] for each in both)
                    )
                    repaired = True
                weak = poor | ~(effective[:, 0] >= self.model._least_effective)
                found.log_f[fold.wanted, fold.c] = log_f[:, 0]
                found.status[fold.wanted, fold.c] = np.where(
                    weak, DOUBTFUL, REFITTED if repaired else TRUSTED
                )
                weak_folds += [fold] if weak.any() else []
                unhealthy += poor
        if unhealthy > len(folds) / 10 and not self.model._conjugate:
            checks.warn(
                f"NUTS failed its checks in {unhealthy} of {len(folds)} refitted folds, whose "
                "rows are marked doubtful; raise draws and warmup"
            )
        return weak_folds
