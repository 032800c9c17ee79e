"""The rows in coordinates that suit float32, and each class's moments there.

A column that a fit would drop cannot leave an array of fixed shape. It is set to 0 and masked.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jsetclass._engine import einsum, matmul
from jsetclass.models.on_device._batches import Batches
from jsetclass.models.on_device._matrices import outer, repeat, whitening
from jsetclass.models.rows import OWN_VARIANCE

# With more rows a column than this, repeated rows are not looked for.
MOST_REPEATS = 10


class Units(NamedTuple):
    """z = whiten @ ((x - centre) / spread), in which the pooled covariance is about I."""

    kept: Bool[Array, "d"]
    centre: Float[Array, "d"]
    spread: Float[Array, "d"]
    whiten: Float[Array, "d d"]
    restore: Float[Array, "d d"]  # its inverse

    def log_jacobian(self) -> Float[Array, ""]:
        return jnp.log(jnp.diagonal(self.whiten) / self.spread).sum()


class Classes(NamedTuple):
    """The moments of each class's rows, measured from its ``origin``, which is about their mean."""

    origin: Float[Array, "d N"]
    rows: Int[Array, "N"]
    total: Float[Array, "d N"]
    gram: Float[Array, "d d N"]


def _reach(standard: Float[Array, "d n"]) -> Int[Array, ""]:
    """So many of the columns may fit another by chance; see ``rows._copies``."""
    width = (standard != standard[:, :1]).any(axis=1).sum()
    same = (standard[:, :, None] == standard[:, None, :]).all(axis=0)
    distinct = jnp.sum(~jnp.tril(same, -1).any(axis=1))
    return jnp.where(width >= distinct, distinct // 2, width)


def _own_columns(standard: Float[Array, "d n"], rounding: Float[Array, "d"]) -> Bool[Array, "d"]:
    """Those that vary, and are no linear function of earlier ones: by Gram and Schmidt."""
    d, n = standard.shape
    unit = standard / np.sqrt(n)
    may_be_wide = n <= MOST_REPEATS * d
    reach = _reach(standard) if may_be_wide else d

    def next_column(j: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, kept = state
        rest = unit[j] - matmul(matmul(basis, unit[j]), basis)
        rest -= matmul(matmul(basis, rest), basis)
        own = jnp.sum(rest**2)
        if may_be_wide:
            # Beyond the reach, only a copy of one other column is real evidence.
            shared = matmul(unit, unit[j]) * kept
            nearest = jnp.abs(shared).argmax()
            beside_one = jnp.sum((unit[j] - shared[nearest] * unit[nearest] * (n > 2)) ** 2)
            own = jnp.where(kept.sum() >= reach, beside_one, own)
        keep = own > jnp.maximum(OWN_VARIANCE, jnp.where(kept, rounding, rounding[j]).max() ** 2)
        direction = jnp.where(keep & (kept.sum() < reach), rest / jnp.sqrt(own), 0)
        return basis.at[j].set(direction), kept.at[j].set(keep)

    return repeat(d, next_column, (jnp.zeros_like(unit), jnp.zeros(d, bool)))[1]


def varies_without(X: Float[Array, "n d"], batches: Batches) -> Bool[Array, "batches d"]:
    """Whether each column varies among the rows of the other batches."""
    values = batches.split(X)
    real = batches.real[..., None]
    # Row 0 of batch 0 is among the other rows of every batch but its own.
    from_first = ((values != values[0, 0]) & real).any(axis=1)
    from_last = ((values != values[-1, 0]) & real).any(axis=1)
    return (from_first.sum(axis=0) > from_first).at[0].set(from_last[1:].any(axis=0))


def _by_class(values: Float[Array, "k n"], member: Bool[Array, "N n"]) -> Float[Array, "k N"]:
    return matmul(values, member.T.astype(values.dtype))


def in_units(
    X: Float[Array, "n d"], y: Int[Array, "n"], n_classes: int, steady: Bool[Array, "d"]
) -> tuple[Float[Array, "d n"], Units, Classes]:
    """Each row from its class's origin. Only ``steady`` columns, which no fold drops, are mixed."""
    n, d = X.shape
    member = y == jnp.arange(n_classes)[:, None]
    count = member.sum(axis=1)
    # Measured from one of the rows, a constant is exactly 0, and in units of the range no square
    # can overflow or vanish.
    width = jnp.ptp(X, axis=0)
    width = jnp.where(width > 0, width, 1)
    x = ((X - X[0]) / width).T
    mean = x.mean(axis=1)
    sd = x.std(axis=1)
    sd = jnp.where(sd > 0, sd, 1)
    rounding = 4 * jnp.finfo(X.dtype).eps * jnp.abs(X).max(axis=0) / (width * sd)
    kept = _own_columns((x - mean[:, None]) / sd[:, None], jnp.minimum(rounding, 1e-3))
    spread = jnp.where(kept, width * sd, 1)
    centre = X[0] + mean * width

    # The same within classes.
    example = X[member.argmax(axis=1)]
    x = jnp.where(kept, (X - example[y]) / spread, 0).T
    offset = _by_class(x, member) / jnp.maximum(count, 1)
    x -= offset[:, y]
    origin = jnp.where(kept, (example - centre) / spread, 0).T + offset

    pooled = matmul(x, x.T) / n
    variance = jnp.maximum(jnp.diagonal(pooled), 1e-12)
    variance = jnp.where(jnp.diagonal(pooled) > 0, variance, 1e-4)
    shrunk = pooled * outer(steady & kept) * min(n / (n + d + 1), 1 - 1e-4)
    covariance = jnp.where(np.eye(d, dtype=bool), jnp.where(steady & kept, variance, 1), shrunk)
    whiten = whitening(covariance)
    z = matmul(whiten, x)

    gram = jax.lax.map(lambda own: einsum("in,jn->ij", z * own, z), member)
    classes = Classes(
        matmul(whiten, origin), count, _by_class(z, member), jnp.moveaxis(gram, 0, -1)
    )
    return z, Units(kept, centre, spread, whiten, matmul(covariance, whiten.T)), classes
