"""The kernel over draws: a normal or Student-t density, from the root that one draw has."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jsetclass._engine import in_any_member, matmul
from jsetclass.models._latent import integrated_out
from jsetclass.models._likelihood import BATCHES, Mean, batch_error
from jsetclass.models._small_matrices import applied, product, summed
from jsetclass.models._student_t import log_fall, log_normal_peak, log_peak

# In standard units. Beyond this, float32 could not square a residual.
FURTHEST_ROW = 1e12
# With so few columns, a product that is written out fuses with the density's other steps.
MOST_WRITTEN_OUT = 8


@jax.custom_jvp
def _only_its_slope(value: Array) -> Array:
    """Zero, so that a density with no gradient need not compute the value."""
    return jnp.zeros_like(value)


_only_its_slope.defjvps(lambda tangent, *_: tangent)


class Root(NamedTuple):
    """It takes (1, v - origin) to a standard residual, and is triangular in its last d columns.

    ``constant`` is the log density's, for rows with 0, 1, ..., d traits.
    """

    root: Float[Array, "d p"]
    constant: Float[Array, "d+1"]
    nu: Float[Array, ""] | None

    @classmethod
    def of(cls, root: Any, log_det: Any, nu: Any) -> "Root":
        k = np.arange(len(root) + 1)
        if nu is None:
            return cls(root, log_det + log_normal_peak(k), None)
        return cls(root, log_det + log_peak(nu, k) - k / 2 * jnp.log(nu), nu)


def log_density(values: Root, columns: Float[Array, "q+d T"], kept: Any) -> Float[Array, "T"]:
    """Of rows less their origin, if ``kept`` traits count. A missing one is integrated out."""
    d = len(values.root)
    missing = jnp.isnan(columns)
    w = jnp.where(missing, 0, columns).clip(-FURTHEST_ROW, FURTHEST_ROW)

    def residual(values: Root) -> Float[Array, "d T"]:
        level, slopes = values.root[:, :1], values.root[:, 1:]
        if len(w) > MOST_WRITTEN_OUT:
            return level + matmul(slopes, w)
        return sum((slopes[:, j, None] * w[j] for j in range(len(w))), level)

    def tail(nu: Array | None, distance: Array, k: Array | int) -> Float[Array, "T"]:
        return distance / 2 if nu is None else log_fall(distance / nu, nu, k, roughly=True)

    def of_complete(values: Root) -> Float[Array, "T"]:
        constant = summed(jnp.where(kept == np.arange(d + 1), values.constant, 0))
        return constant - tail(values.nu, summed(residual(values) ** 2), kept)

    def of_incomplete(values: Root) -> Float[Array, "T"]:
        root, k = values.root[:, -d:, None], kept - missing.sum(axis=0)
        fixed = lax.stop_gradient((root, residual(values)))
        latent = integrated_out(*fixed, missing[-d:])[1]
        # By Fisher's identity, the gradient is that of the complete row's expected log density.
        # So the missing traits' mean and covariance are held fixed.
        spread = jnp.sum(latent.covariance() * product(root.swapaxes(0, 1), root), axis=(0, 1)) / 2
        log_det = -latent.half_log_det() - _only_its_slope(spread)
        distance = summed((residual(values) + applied(root, latent.moves())) ** 2)
        constant = jnp.where(k == np.arange(d + 1)[:, None], values.constant[:, None], 0)
        return summed(constant) + log_det - tail(values.nu, distance, k)

    return lax.cond(in_any_member(missing.any()), of_incomplete, of_complete, values)


# The mean over draws of equal weight.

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


def log_mean(log_f: Float[Any, "L T"]) -> Mean:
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
