"""Means over imputations, with their standard errors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jsetclass.models._likelihood import BATCHES, REACH, batch_error
from jsetclass.models.conjugate.predictive._imputations import Imputations
from jsetclass.models.data import Bounds, Rows

# A mean that rests on fewer effective terms has probably missed larger ones.
FEW_TERMS = 30


def whole_batches(count: float) -> int:
    return int(-(-count // BATCHES) * BATCHES)


class Estimate(NamedTuple):
    log_f: Float[np.ndarray, "m"]
    error: Float[np.ndarray, "m"]


def _unseen(log_terms: Float[np.ndarray, "m L"]) -> Float[np.ndarray, "m"]:
    """The log of what terms beyond the largest would add to the mean.

    Their logs are taken to go on like a normal law through the largest and the sqrt(L)th largest.
    """
    count = log_terms.shape[1]
    rank = int(np.sqrt(count)) + 2
    top = log_terms.max(axis=1)
    z, lower = -special.ndtri((np.array([1, rank]) - 0.4) / count)
    sd = (top - np.partition(log_terms, -rank, axis=1)[:, -rank]) / (z - lower)
    return top + sd**2 / 2 - sd * z + special.log_ndtr(sd - z)


def _shares(log_terms: Float[np.ndarray, "m L"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log of the mean, each term's share of it, and by how much it may be too low."""
    count = log_terms.shape[1]
    top = log_terms.max(axis=1)
    shares = np.exp(log_terms - top[:, None])
    total = shares.sum(axis=1)
    shares /= total[:, None]
    log_mean = top + np.log(total / count)
    shortfall = np.zeros(len(top))
    few = np.einsum("ml,ml->m", shares, shares) > 1 / min(count / 3, FEW_TERMS)
    if few.any():
        shortfall[few] = np.logaddexp(0, _unseen(log_terms[few]) - log_mean[few])
    return log_mean, shares, shortfall


def weighted_mean(
    log_terms: Float[np.ndarray, "m L"], log_weights: Float[np.ndarray, "#m L"]
) -> Estimate:
    """The mean of the terms over imputations, whose batches take turns."""
    m, count = log_terms.shape
    if count == 1:
        return Estimate(log_terms[:, 0], np.zeros(m))
    log_f, excess, shortfall = _shares(log_terms + log_weights)
    log_weight, shares, of_weights = _shares(log_weights)
    log_f -= log_weight
    excess -= shares
    shortfall = np.maximum(shortfall, of_weights)
    between = batch_error(excess.reshape(m, -1, BATCHES).sum(axis=1).T, np)
    independent = np.sqrt(np.einsum("ml,ml->m", excess, excess))
    return Estimate(log_f, np.maximum(between, independent) + shortfall / REACH)


def mean_of(
    imputations: Imputations,
    rows: Rows,
    count: int,
    own_weight: Float[np.ndarray, "n #L"] | None = None,
    bounds: Bounds | None = None,
) -> Estimate:
    """Each row's likelihood from ``count`` imputations.

    With ``own_weight`` each row is left out of the class, which makes the mean a harmonic one.
    """
    found = Estimate(np.empty(len(rows)), np.empty(len(rows)))
    exact = imputations.is_exact(rows, bounds)
    for part, terms in ((exact, 1), (~exact, count)):
        if not (part := np.flatnonzero(part)).size:
            continue
        own = None if own_weight is None else own_weight[part]
        within = bounds and bounds.take(part)
        for tile, log_terms in imputations.log_terms(rows[part], terms, own, within):
            weights = np.resize(imputations.log_weight, (1, terms))
            estimate = weighted_mean(log_terms, weights if own is None else weights - log_terms)
            found.log_f[part[tile]], found.error[part[tile]] = estimate
    return found
