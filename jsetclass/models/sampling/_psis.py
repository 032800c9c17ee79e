"""Pareto-smoothed importance sampling (Vehtari et al., arXiv 1507.02646).

BlackJAX has a version too, but it sorts every weight, and smooths only a tail with k over 1/3.
"""

from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Float

from jsetclass import _engine as engine
from jsetclass._arrays import Array

# The estimate of k is shrunk towards 1/2, as if by so many more weights.
PRIOR_WEIGHTS = 10
ROWS_IN_CACHE = 32


def largest_pareto_k(n_draws: int) -> float:
    """Above this, the weights cannot be trusted. Fewer draws can only carry a lighter tail."""
    return min(1 - 1 / np.log10(n_draws), 0.7)


def _largest(log_weights: Float[Array, "T L"]) -> Float[Array, "T 1+M"]:
    """In ascending order: the cutoff, and the tail."""
    n_draws = log_weights.shape[1]
    count = 1 + int(np.ceil(min(n_draws / 5, 3 * np.sqrt(n_draws))))
    if engine.under_transform():
        # A slice of its result would make a CPU sort all the weights.
        return lax.optimization_barrier(lax.top_k(log_weights, count)[0])[:, ::-1]
    return np.sort(log_weights, axis=1)[:, -count:]


def _mean_log1p(factors: Float[Array, "T G"], values: Float[Array, "T M"]) -> Float[Array, "T G"]:
    """The mean of log(1 + factor * value) over the values."""
    xp, size = engine.active_namespace(), values.shape[1]
    if xp is np and len(values) > ROWS_IN_CACHE:
        parts = engine.chunks(len(values), ROWS_IN_CACHE)
        return np.concatenate([_mean_log1p(factors[own], values[own]) for own in parts])
    # NumPy's log is ten times as fast as its log1p, which only a slight product would need.
    found = xp.log(1 + factors[..., None] * values[:, None]) @ xp.full(size, 1 / size, values.dtype)
    slight = factors * values.mean(axis=1, keepdims=True)
    return xp.where(xp.abs(slight) < 1e-3, slight * (1 - slight), found)


def _generalised_pareto(largest: Float[Array, "T 1+M"]) -> tuple[Float[Array, "T"], Array]:
    """The shape k and the scale of the tail, whose top weight is 1 (Zhang & Stephens 2009).

    Where none fits, k is infinite, unless the largest weights are all equal.
    """
    xp = engine.active_namespace()
    largest = largest - largest[:, -1:]
    excess = -xp.exp(largest[:, 1:]) * xp.expm1(largest[:, :1] - largest[:, 1:])
    size = excess.shape[1]
    points = 30 + int(np.sqrt(size))
    nodes = (1 - np.sqrt(points / (np.arange(points) + 0.5))).astype(excess.dtype)
    grid = nodes / (3 * excess[:, int(size / 4 + 0.5) - 1, None]) + 1 / excess[:, -1:]
    shapes = _mean_log1p(-grid, excess)
    profile = size * (xp.log(-grid / shapes) - shapes - 1)
    profile = xp.where(xp.isnan(profile), -np.inf, profile)
    shares = xp.exp(profile - profile.max(axis=1, keepdims=True))
    b = xp.sum(grid * shares, axis=1) / shares.sum(axis=1)
    k = xp.log1p(-b[:, None] * excess).mean(axis=1)
    shrunk = xp.where(xp.isnan(k), np.inf, size * k + PRIOR_WEIGHTS / 2) / (size + PRIOR_WEIGHTS)
    # Within rounding of equal, the weights have no tail, and an estimate of k would be noise.
    return xp.where(largest[:, 0] > -1e-3, 0, shrunk), -k / b


def pareto_k(log_weights: Float[Array, "T L"]) -> Float[Array, "T"]:
    """The shape of the tail of each row's weights."""
    return _generalised_pareto(_largest(log_weights))[0]


def smoothed(log_weights: Float[Array, "T L"]) -> tuple[Float[Array, "T L"], Float[Array, "T"]]:
    """With each row's largest replaced by the quantiles of their Pareto distribution; and its k."""
    xp = engine.active_namespace()
    log_weights = log_weights - log_weights.max(axis=1, keepdims=True)
    largest = _largest(log_weights)
    k, scale = _generalised_pareto(largest)
    size = largest.shape[1] - 1
    survival = -np.log1p(-(np.arange(size) + 0.5) / size).astype(k.dtype)
    quantiles = scale[:, None] * xp.expm1(k[:, None] * survival) / k[:, None]
    fitted = xp.minimum(xp.log(xp.exp(largest[:, :1]) + quantiles), 0)
    fitted = engine.choose(xp.isfinite(fitted).all(axis=1), fitted, largest[:, 1:])
    if xp is np:
        xp.put_along_axis(log_weights, log_weights.argsort(axis=1)[:, -size:], fitted, axis=1)
        return log_weights, k

    def replaced(row: Any, places: Array, new: Array) -> Array:
        return row.at[places].set(new, unique_indices=True)

    places = lax.optimization_barrier(lax.top_k(log_weights, size + 1)[1])[:, -2::-1]
    return jax.vmap(replaced)(log_weights, places, fitted), k
