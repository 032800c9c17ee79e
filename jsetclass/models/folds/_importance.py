"""Folds by importance sampling: the full fit's draws, weighted by 1 / f(left-out rows; draw)."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp, softmax

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass.models._likelihood import DOUBTFUL, SMOOTHED, TRUSTED, Likelihood, batch_error
from jsetclass.models.data import Rows
from jsetclass.models.folds._by_draws import Fold
from jsetclass.models.montecarlo import LARGE_FOLD, Draws, by_draw, in_batches

ROWS_AT_ONCE = 512


def _smooth_tile(
    log_weights: Float[Array, "T L"], _: None
) -> tuple[Float[Array, "T L"], Float[Array, "T"]]:
    """Pareto-smoothed log weights, and the shape k of each fold's tail."""
    from blackjax.diagnostics import psis_weights

    return jax.vmap(psis_weights)(log_weights)


def largest_pareto_k(n_draws: int) -> float:
    """Fewer draws can only carry a lighter tail (Vehtari et al., arXiv 1507.02646)."""
    return min(1 - 1 / np.log10(n_draws), 0.7)


def effective_draws(log_weights: Float[np.ndarray, "*folds L"]) -> Float[np.ndarray, "*folds"]:
    """sum(w)^2 / sum(w^2)."""
    return 1 / np.sum(softmax(log_weights, axis=-1) ** 2, axis=-1)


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


@dataclass(frozen=True)
class Reweigh:
    """Importance sampling. Large folds, and folds whose weights are too uneven, are unsettled.

    Args:
        least: the effective draws that a fold, and each row in it, needs.
        thrifty: the next step is dear. Uneven weights are then Pareto-smoothed before a fold is
            given up, and a weak row in a sound fold is only marked doubtful.
    """

    draws: Draws
    rows: Rows
    y: Int[np.ndarray, "n"]
    counts: Int[np.ndarray, "N"]
    least: int
    thrifty: bool

    def __call__(self, folds: list[Fold], found: Likelihood) -> list[Fold]:
        small: list[Fold] = []
        unsettled: list[Fold] = []
        for fold in folds:
            large = len(fold.left_out) >= LARGE_FOLD * self.counts[fold.c]
            (unsettled if large else small).append(fold)
        for batch in _in_batches(small):
            unsettled += self._one_class(batch, found)
        return unsettled

    def _one_class(self, folds: list[Fold], found: Likelihood) -> list[Fold]:
        c = folds[0].c
        draws = self.draws.take(c)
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

        status = np.where(effective_draws(log_weights) >= self.least, TRUSTED, DOUBTFUL)
        if self.thrifty and (uneven := np.flatnonzero(status)).size:
            size = 32 * draws.shape[1]
            log_weights[uneven], k = engine.map_rows(
                _smooth_tile, log_weights[uneven], None, 4 * size, size
            )
            status[uneven[k <= largest_pareto_k(draws.shape[1])]] = SMOOTHED
        for piece in pieces if (status != DOUBTFUL).any() else ():
            # The first pass's densities are still at hand unless one large group had to be split.
            log_f = log_f if len(pieces) == 1 else by_draw(draws, self.rows[wanted[piece]])
            terms = log_f + log_weights[fold_of[piece]]
            found.log_f[wanted[piece], c] = logsumexp(terms, axis=1)
            excess = softmax(terms, axis=1) - softmax(log_weights[fold_of[piece]], axis=1)
            found.error[wanted[piece], c] = np.nan_to_num(batch_error(in_batches(excess.T), np))
            weak = effective_draws(terms) < self.least
            found.status[wanted[piece], c] = np.where(weak, DOUBTFUL, status[fold_of[piece]])
        if not self.thrifty:
            status[fold_of[found.status[wanted, c] == DOUBTFUL]] = DOUBTFUL
        return [fold for fold, result in zip(folds, status, strict=True) if result == DOUBTFUL]
