"""Pareto-smoothed importance sampling (Vehtari et al., arXiv 1507.02646).

BlackJAX has a version too, but it sorts every weight, and smooths only a tail with k over 1/3.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jsetclass._arrays import Array

# The estimate of k is shrunk towards 1/2, as if by so many more weights.
PRIOR_WEIGHTS = 10


def largest_pareto_k(n_draws: int) -> float:
    """Above this, smoothed weights cannot be trusted. Fewer draws can only carry a lighter tail."""
    return min(1 - 1 / np.log10(n_draws), 0.7)


def _generalised_pareto(excess: Float[Array, "M"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The shape k and the scale that fit these ascending values (Zhang & Stephens 2009)."""
    size = len(excess)
    points = 30 + int(np.sqrt(size))
    quartile = excess[int(size / 4 + 0.5) - 1]
    grid = (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile) + 1 / excess[-1]
    shapes = jnp.log1p(-grid[:, None] * excess[None, :]).mean(axis=1)
    profile = size * (jnp.log(-grid / shapes) - shapes - 1)
    # A point of the grid can be exactly 0, where the profile is 0 / 0.
    b = jnp.sum(grid * jax.nn.softmax(jnp.where(jnp.isnan(profile), -jnp.inf, profile)))
    k = jnp.log1p(-b * excess).mean()
    return (size * k + PRIOR_WEIGHTS / 2) / (size + PRIOR_WEIGHTS), -k / b


def smoothed(log_weights: Float[Array, "T L"]) -> tuple[Float[Array, "T L"], Float[Array, "T"]]:
    """Each row's log weights, smoothed and summing to 1, and the shape k of their tail.

    The largest are replaced by the quantiles of the Pareto distribution that fits them. Where none
    does, k is infinite, unless the largest weights are all equal.
    """
    n_draws = log_weights.shape[1]
    size = int(np.ceil(min(n_draws / 5, 3 * np.sqrt(n_draws))))
    log_weights = log_weights - log_weights.max(axis=1, keepdims=True)
    # Slices of its result would make a CPU sort all the weights.
    largest, places = map(lax.optimization_barrier, lax.top_k(log_weights, size + 1))
    cutoff = largest[:, -1:]
    tail = largest[:, -2::-1]
    k, scale = jax.vmap(_generalised_pareto)(-jnp.exp(tail) * jnp.expm1(cutoff - tail))
    survival = -np.log1p(-(np.arange(size) + 0.5) / size)[None, :]
    quantiles = scale[:, None] * jnp.expm1(k[:, None] * survival) / k[:, None]
    fitted = jnp.minimum(jnp.log(jnp.exp(cutoff) + quantiles), 0)
    fits = jnp.isfinite(fitted).all(axis=1)
    log_weights = jax.vmap(lambda row, at, new: row.at[at].set(new, unique_indices=True))(
        log_weights, places[:, -2::-1], jnp.where(fits[:, None], fitted, tail)
    )
    # Within rounding of equal, the weights have no tail, and an estimate of k would be noise.
    is_flat = cutoff[:, 0] > -1e-3
    k = jnp.where(is_flat, 0, jnp.where(fits, k, jnp.inf))
    return log_weights - jnp.log(jnp.exp(log_weights).sum(axis=1, keepdims=True)), k
