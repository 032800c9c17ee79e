"""The mean over draws of equal weight."""

import jax.numpy as jnp
from jaxtyping import Float

from jsetclass._arrays import Array
from jsetclass.models._likelihood import BATCHES, Mean, batch_error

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
