"""The normal family's folds from draws, all under the prior that the draws were made with.

Leaving rows out changes only the classes that they belong to. Importance sampling weighs such a
class's draws by 1 / f(left-out rows; draw) (Gelfand, Dey & Chang 1992). Where those weights are
too uneven, the closed form replaces the fold.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp, softmax

from jsetclass._engine import rows_at_once
from jsetclass.models._likelihood import DOUBTFUL, TRUSTED, Likelihood, Mean, batch_error
from jsetclass.models.data import Dataset, indices_by
from jsetclass.models.draws import LARGE_FOLD, EllipticalDraws, in_batches


class Fold(NamedTuple):
    """Class ``c`` without the rows ``left_out``, wanted at all the rows of their group."""

    c: int
    left_out: Int[np.ndarray, "own"]
    wanted: Int[np.ndarray, "group"]


class FoldEstimate(NamedTuple):
    """A fold's likelihoods at the rows where it is wanted, laid out as in ``Likelihood``."""

    fold: Fold
    log_f: Float[np.ndarray, "group"]
    error: Float[np.ndarray, "group"]
    status: Int[np.ndarray, "group"]


def pending_folds(data: Dataset, first_pass: Likelihood, every_fold: bool) -> list[Fold]:
    """The folds that a first pass, which leaves out single rows, has not settled."""
    y = data.y
    if data.groups is not None:
        return [
            Fold(c, group[y[group] == c], group)
            for group in indices_by(data.groups, data.groups.max() + 1)
            for c in np.unique(y[group])
        ]
    pending = first_pass.status[np.arange(data.n), y] == DOUBTFUL
    pending |= ((LARGE_FOLD * data.counts <= 1) | every_fold)[y]
    return [Fold(y[row[0]], row, row) for row in np.flatnonzero(pending)[:, None]]


def with_estimates(first_pass: Likelihood, estimates: list[FoldEstimate]) -> Likelihood:
    """The first pass, with these folds' entries replaced."""
    if not estimates:
        return first_pass
    log_f, status, error = (
        first_pass.log_f.copy(),
        first_pass.status.copy(),
        first_pass.error.copy(),
    )
    for estimate in estimates:
        at = (estimate.fold.wanted, estimate.fold.c)
        log_f[at], status[at], error[at] = estimate.log_f, estimate.status, estimate.error
    return Likelihood(log_f, status, error, first_pass.repaired)


def effective_draws(log_weights: Float[np.ndarray, "*folds L"]) -> Float[np.ndarray, "*folds"]:
    """sum(w)^2 / sum(w^2)."""
    return 1 / np.sum(softmax(log_weights, axis=-1) ** 2, axis=-1)


def _in_batches(folds: list[Fold], most_rows: int) -> Iterator[list[Fold]]:
    """Folds of one class, with few enough rows to hold every draw's density."""
    batch: list[Fold] = []
    rows = 0
    for fold in sorted(folds, key=lambda fold: fold.c):
        if batch and (fold.c != batch[0].c or rows + len(fold.wanted) > most_rows):
            yield batch
            batch = []
            rows = 0
        batch.append(fold)
        rows += len(fold.wanted)
    if batch:
        yield batch


def by_importance(
    draws: EllipticalDraws, data: Dataset, folds: list[Fold], least: int
) -> tuple[list[FoldEstimate], list[Fold]]:
    """The estimates of the folds that importance sampling can carry, and the other folds.

    A fold needs ``least`` effective draws, and a row with fewer is marked doubtful.
    """
    small: list[Fold] = []
    given_up: list[Fold] = []
    estimates: list[FoldEstimate] = []
    for fold in folds:
        is_large = len(fold.left_out) >= LARGE_FOLD * data.counts[fold.c]
        (given_up if is_large else small).append(fold)
    for batch in _in_batches(small, rows_at_once(draws.shape[1])):
        found, others = _reweighted(draws.take(batch[0].c), data, batch, least)
        estimates += found
        given_up += others
    return estimates, given_up


def _reweighted(
    draws: EllipticalDraws, data: Dataset, folds: list[Fold], least: int
) -> tuple[list[FoldEstimate], list[Fold]]:
    """``by_importance``, for one batch of one class's folds."""
    wanted = np.concatenate([fold.wanted for fold in folds])
    fold_of = np.repeat(np.arange(len(folds)), [len(fold.wanted) for fold in folds])
    step = rows_at_once(draws.shape[1])
    chunks = [slice(start, start + step) for start in range(0, len(wanted), step)]

    # Only one large group has several chunks, whose densities are then computed twice.
    @lru_cache(maxsize=1)
    def log_densities(chunk: int) -> Float[np.ndarray, "rows L"]:
        return draws.by_draw(data.rows[wanted[chunks[chunk]]])

    log_weights = np.zeros((len(folds), draws.shape[1]))
    for i, chunk in enumerate(chunks):
        own = data.y[wanted[chunk]] == folds[0].c
        np.subtract.at(log_weights, fold_of[chunk][own], log_densities(i)[own])
    log_weights -= logsumexp(log_weights, axis=1, keepdims=True)
    status = np.where(effective_draws(log_weights) >= least, TRUSTED, DOUBTFUL)
    given_up = [fold for fold, own in zip(folds, status, strict=True) if own == DOUBTFUL]
    if len(given_up) == len(folds):
        return [], given_up

    means = [
        _weighted_mean(log_densities(i), log_weights[fold_of[chunk]])
        for i, chunk in enumerate(chunks)
    ]
    mean = jax.tree.map(lambda *parts: np.concatenate(parts), *means)
    row_status = np.where(mean.effective < least, DOUBTFUL, status[fold_of])
    estimates = [
        FoldEstimate(fold, mean.log_f[rows], mean.error[rows], row_status[rows])
        for fold, rows, own in zip(folds, indices_by(fold_of, len(folds)), status, strict=True)
        if own != DOUBTFUL
    ]
    return estimates, given_up


def _weighted_mean(
    log_f: Float[np.ndarray, "rows L"], log_weights: Float[np.ndarray, "rows L"]
) -> Any:
    terms = log_f + log_weights
    excess = softmax(terms, axis=1) - softmax(log_weights, axis=1)
    error = np.nan_to_num(batch_error(in_batches(excess.T), np))
    return Mean(logsumexp(terms, axis=1), effective_draws(terms), error)
