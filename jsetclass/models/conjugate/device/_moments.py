"""The rows in coordinates that suit float32, and each class's moments there."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jsetclass._engine import matmul, on_cpu, sum_rows
from jsetclass.models.conjugate._algebra import congruent, diagonal, product, whitening
from jsetclass.models.conjugate._empirical_bayes import Axes
from jsetclass.models.conjugate._niw import Moments
from jsetclass.models.conjugate.device._columns import Columns

# A row that a fit leaves out has this class number.
NO_CLASS = -1
# A subtraction that leaves less than this share of a sum of squares leaves, in float32, under
# four good digits.
LEAST_SHARE = 1e-3


class Units(NamedTuple):
    """z = axes.whiten @ ((x - centre) / spread), in which the pooled covariance is about I.

    In a column that is not ``kept``, z is 0.
    """

    kept: Bool[Array, "d"]
    centre: Float[Array, "d"]
    spread: Float[Array, "d"]
    axes: Axes

    def variances(self, moments: Moments) -> tuple[Float[Array, "*B d"], Float[Array, "*B d"]]:
        """Of the table's columns, within classes and overall, as shares of the whole table's."""
        n = jnp.maximum(moments.rows.sum(axis=-1), 1)[..., None]
        both = jnp.stack([moments.within(), moments.overall()[1]])
        within, overall = diagonal(congruent(self.axes.restore, both)) / n
        return within, overall

    def leaves_enough(self, rest: Moments, whole: Moments) -> Bool[Array, "B"]:
        """Whether the ``rest`` of the moments, which came by subtracting, is precise."""
        within, overall = self.variances(rest)
        is_enough = (within >= LEAST_SHARE * self.variances(whole)[0]) & (overall >= LEAST_SHARE)
        return is_enough.all(axis=-1, where=self.kept)


def members(y: Int[Array, "*n"], n_classes: int) -> Bool[Array, "N *n"]:
    return y == jnp.arange(n_classes).reshape(-1, *[1] * y.ndim)


# On an accelerator the next two select and add. Under ``vmap``, an A100's compiler fails on the
# thin matrix product, and a TPU's takes seconds for each gather.
def by_class(values: Float[Array, "k n"], member: Bool[Array, "N n"]) -> Float[Array, "k N"]:
    """The sum over each class's rows."""
    if on_cpu():
        return matmul(values, member.T.astype(values.dtype))
    return jnp.where(member, values[:, None], 0).sum(axis=2)


def of_own_class(values: Float[Array, "k N"], y: Int[Array, "*n"]) -> Float[Array, "k *n"]:
    """values[:, y], or 0 for a row of ``NO_CLASS``."""
    if on_cpu():
        return jnp.where(y != NO_CLASS, values[:, y], 0)
    member = members(y, values.shape[1])
    return jnp.where(member, values.reshape(*values.shape, *[1] * y.ndim), 0).sum(axis=1)


def gram_of_members(z: Float[Array, "*B d m"], member: Bool[Array, "*B m"]) -> Array:
    """The sum of w w' over the members, for w = (1, z)."""
    w = jnp.concatenate([jnp.ones_like(z[..., :1, :]), z], axis=-2)
    return product(w * member[..., None, :], w.mT)


def sum_over_rows(
    kernel: Callable[[Float[Array, "d m"], Int[Array, "m"]], Any],
    X: Float[Array, "n d"],
    y: Int[Array, "n"],
) -> Any:
    """A sum over the rows that have a class, from the ``kernel`` that gives it for some of them."""
    return sum_rows(lambda present, X, y: kernel(X.T, jnp.where(present, y, NO_CLASS)), X, y)


def in_units(
    X: Float[Array, "n d"], y: Int[Array, "n"], n_classes: int, columns: Columns
) -> tuple[Float[Array, "d n"], Units, Moments]:
    """Each row from its class's origin; 0 for a row of ``NO_CLASS``."""
    kept, centre, spread, _ = columns
    d = len(kept)
    # Measured from one of its rows, a trait that is constant in a class is exactly 0.
    example = X[members(y, n_classes).argmax(axis=1)].T

    def from_example(x: Float[Array, "d m"], y: Int[Array, "m"]) -> Float[Array, "d m"]:
        x = (x - of_own_class(example, y)) / spread[:, None]
        return jnp.where(kept[:, None] & (y != NO_CLASS), x, 0)

    def sums(x: Float[Array, "d m"], y: Int[Array, "m"]) -> tuple[Array, Array]:
        member = members(y, n_classes)
        return member.sum(axis=1), by_class(from_example(x, y), member)

    count, total = sum_over_rows(sums, X, y)
    offset = total / jnp.maximum(count, 1)
    origin = jnp.where(kept & (count[:, None] > 0), (example.T - centre) / spread, 0).T + offset

    def from_origin(x: Float[Array, "d m"], y: Int[Array, "m"]) -> Float[Array, "d m"]:
        return from_example(x, y) - of_own_class(offset, y)

    n = count.sum()
    pooled = sum_over_rows(lambda x, y: gram_of_members(from_origin(x, y), y != NO_CLASS), X, y)
    pooled = pooled[1:, 1:] / n
    variance = jnp.maximum(jnp.diagonal(pooled), 1e-12)
    variance = jnp.where(jnp.diagonal(pooled) > 0, variance, 1e-4)
    shrunk = pooled * jnp.minimum(n / (n + d + 1), 1 - 1e-4)
    covariance = jnp.where(np.eye(d, dtype=bool), jnp.where(kept, variance, 1), shrunk)
    whiten = whitening(covariance)

    def grams(x: Float[Array, "d m"], y: Int[Array, "m"]) -> Float[Array, "N p p"]:
        z = product(whiten, from_origin(x, y))
        return lax.map(partial(gram_of_members, z), members(y, n_classes))

    moments = Moments(count, product(whiten, origin).T, sum_over_rows(grams, X, y))
    units = Units(kept, centre, spread, Axes(whiten, product(covariance, whiten.T)))
    return product(whiten, from_origin(X.T, y)), units, moments
