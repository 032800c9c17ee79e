"""Means over draws, tile by tile, for any family.

A density is a pytree whose leaves start with an axis of classes. For one class, its
``log_density(rows)`` gives (L, T): every draw at every row of a tile.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jsetclass._arrays import Array, PyTree
from jsetclass.models._likelihood import (
    BATCHES,
    Mean,
    batch_error,
)

# A fold that takes this share of its class moves the posterior too far for importance sampling,
# and the weights that would show it are too rare to be drawn.
LARGE_FOLD = 0.2


def feature_count(width: int) -> int:
    """F, for rows of this many covariates and traits."""
    return (width + 1) * (width + 2) // 2


def row_bytes(n_draws: int, width: int) -> int:
    """A kernel's working memory for one row: its draws, and its features while they are made."""
    return 4 * n_draws + 16 * feature_count(width)


def in_batches(shares: Float[Array, "L *cells"]) -> Float[Array, "B *cells"]:
    """Sums over consecutive chunks of the draws. A few at the end may be left over."""
    batches = min(BATCHES, len(shares))
    length = len(shares) // batches
    return shares[: batches * length].reshape(batches, length, *shares.shape[1:]).sum(axis=1)


def log_mean(log_f: Float[Array, "L T"]) -> Mean:
    """The mean of f over draws."""
    top = log_f.max(axis=0)
    w = jnp.exp(log_f - jnp.where(jnp.isfinite(top), top, 0)[None, :])
    total = w.sum(axis=0)
    return Mean(
        log_f=top + jnp.log(total / len(w)),
        effective=total**2 / (w * w).sum(axis=0),
        error=batch_error(in_batches(w / total[None, :] - 1 / len(w)), jnp),
        centre=log_f.mean(axis=0),
        variance=log_f.var(axis=0),
    )


def stable_mean(density: PyTree, rows: PyTree, sign: Float[Array, "T"]) -> Mean:
    """The mean over draws of f^sign."""
    return log_mean(sign[None, :] * density.log_density(rows))


def mean_tile(tile: tuple[Any, Array], shared: tuple[Any, Any]) -> Mean:
    rows, own = tile
    densities, mean = shared

    def one_class(item: tuple[Array, Any]) -> Mean:
        # Leaving a row out of its class turns mean(f) into 1 / mean(1 / f): the same tile, negated.
        sign = jnp.where(own == item[0], -1.0, 1.0)
        found = mean(item[1], rows, sign)
        return found._replace(log_f=sign * found.log_f)

    n_classes = len(jax.tree.leaves(densities)[0])
    return jax.tree.map(jnp.transpose, lax.map(one_class, (jnp.arange(n_classes), densities)))


def draws_tile(rows: PyTree, densities: PyTree) -> Float[Array, "T L"]:
    return jax.tree.map(lambda leaf: leaf[0], densities).log_density(rows).T
