"""Means over imputations, with their standard errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jsetclass.models._likelihood import BATCHES, REACH, batch_error
from jsetclass.models.conjugate.predictive._ghk import uniforms_for
from jsetclass.models.conjugate.predictive._imputations import Imputations
from jsetclass.models.data import Bounds, Rows

# A mean that rests on fewer effective terms has probably missed larger ones.
FEW_TERMS = 30


def whole_batches(count: float) -> int:
    return int(-(-count // BATCHES) * BATCHES)


class Estimate(NamedTuple):
    log_f: Float[np.ndarray, "m C"]
    error: Float[np.ndarray, "m C"]
    excess: Float[np.ndarray, "m C B"]  # as ``batch_error`` takes it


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


def _shares(log_terms: Float[np.ndarray, "*m L"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log of the mean, each term's share of it, and by how much it may be too low."""
    count = log_terms.shape[-1]
    top = log_terms.max(axis=-1)
    shares = np.exp(log_terms - top[..., None])
    total = shares.sum(axis=-1)
    shares /= total[..., None]
    log_mean = top + np.log(total / count)
    shortfall = np.zeros(top.shape)
    few = np.einsum("...l,...l->...", shares, shares) > 1 / min(count / 3, FEW_TERMS)
    if few.any():
        shortfall[few] = np.logaddexp(0, _unseen(log_terms[few]) - log_mean[few])
    return log_mean, shares, shortfall


def weighted_mean(
    log_terms: Float[np.ndarray, "m C L"], log_weights: Float[np.ndarray, "*m C L"]
) -> Estimate:
    """The mean of the terms over imputations, whose batches take turns."""
    *cells, count = log_terms.shape
    if count == 1:
        return Estimate(log_terms[..., 0], np.zeros(cells), np.zeros((*cells, BATCHES)))
    log_f, excess, shortfall = _shares(log_terms + log_weights)
    log_weight, shares, of_weights = _shares(log_weights)
    log_f -= log_weight
    excess -= shares
    shortfall = np.maximum(shortfall, of_weights)
    by_batch = excess.reshape(*cells, -1, BATCHES).sum(axis=2)
    between = batch_error(np.moveaxis(by_batch, -1, 0), np)
    independent = np.sqrt(np.einsum("mcl,mcl->mc", excess, excess))
    return Estimate(log_f, np.maximum(between, independent) + shortfall / REACH, by_batch)


def mean_of(
    classes: Sequence[Imputations],
    rows: Rows,
    count: int,
    bounds: Bounds | None,
    own_weight: Float[np.ndarray, "m C count"] | None = None,
) -> Estimate:
    """Each row's likelihood (m, C) from ``count`` imputations of each class.

    The classes have the same prior and traits, and equally many imputations. A row is left out of
    the class in which it has an ``own_weight`` above 0, which makes that mean a harmonic one.
    """
    cells = (len(rows), len(classes))
    found = Estimate(np.empty(cells), np.empty(cells), np.empty((*cells, BATCHES), np.float32))
    exact = classes[0].is_exact(rows, bounds)
    for part, terms in ((exact, 1), (~exact, count)):
        if not (part := np.flatnonzero(part)).size:
            continue
        joined = Imputations.joined(classes, terms)
        uniforms = np.tile(uniforms_for(terms, len(joined.has)), len(classes))
        weights = np.resize(joined.log_weight, (len(classes), terms))
        own = None if own_weight is None else own_weight[part, :, :terms].reshape(len(part), -1)
        for tile, flat in joined.log_terms(rows[part], uniforms, bounds and bounds.take(part), own):
            shape = (len(tile), -1, terms)
            harmonic = 0 if own is None else (flat * (own[tile] > 0)).reshape(shape)
            estimate = weighted_mean(flat.reshape(shape), weights - harmonic)
            for field, values in zip(found, estimate, strict=True):
                field[part[tile]] = values
    return found
