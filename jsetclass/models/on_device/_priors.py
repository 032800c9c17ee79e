"""The priors of a tile of folds: the default without covariates, or the user's."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jsetclass._engine import einsum, matmul
from jsetclass.models.on_device._gamma import bounded_log_gamma
from jsetclass.models.on_device._matrices import (
    applied,
    congruent,
    diagonal,
    identity,
    outer,
    repeat,
    summed,
    tridiagonal,
    whitening,
)
from jsetclass.models.on_device._table import Classes, Units
from jsetclass.models.prior import EXCESS_DF, Prior

# What is left of a sum of squares after subtracting, if under so many roundings of it, is none.
ROUNDINGS = 64


def _candidates() -> Float[Array, "81"]:
    # A copy, since JAX remembers a constant's type by its identity, even if 64 bits are switched.
    return jnp.asarray(EXCESS_DF.copy())


class Priors(NamedTuple):
    """Over the ``kept`` columns. The others have mean 0 and scale 1, and count for nothing."""

    kept: Bool[Array, "d B"]
    mean: Float[Array, "d #N B"]
    kappa: Float[Array, "#N B"]
    df: Float[Array, "#N B"]
    scale: Float[Array, "d d #N B"]


class Others(NamedTuple):
    """The rows outside each batch."""

    rows: Int[Array, "N B"]
    mean: Float[Array, "d N B"]
    scatter: Float[Array, "d d N B"]

    @classmethod
    def of(
        cls, classes: Classes, z: Float[Array, "d m B"], member: Bool[Array, "N m B"]
    ) -> "Others":
        """``member`` says which class each row z of each batch is in."""
        if z.shape[1] == 1:
            total = z * member[:, 0]
            gram = z[:, None] * total
        else:
            total = einsum("imb,cmb->icb", z, member.astype(z.dtype))
            gram = jnp.moveaxis(
                lax.map(lambda own: einsum("imb,jmb->ijb", z * own, z), member), 0, 2
            )
        rows = classes.rows[:, None] - member.sum(axis=1)
        total = classes.total[..., None] - total
        offset = total / jnp.maximum(rows, 1)
        scatter = classes.gram[..., None] - gram - total[:, None] * offset
        return cls(rows, classes.origin[..., None] + offset, jnp.where(rows > 1, scatter, 0))


def evidence_of_counts(rows: Int[Array, "*each"], d: Int[Array, "*#each"], most: int) -> Array:
    """(*each, 81): the terms of a class's log marginal likelihood that depend only on its size."""
    excess = _candidates()
    d = d[..., None]

    def add_trait(j: int, total: Array) -> Array:
        k = jnp.maximum(d + 1 - j, 1).astype(excess.dtype)
        term = bounded_log_gamma(excess + rows[..., None], k) - bounded_log_gamma(excess, k)
        return total + jnp.where(j < d, term, 0)

    first = -d * (d + 1) / 4 * jnp.log1p(rows[..., None] / excess)
    return lax.fori_loop(0, most, add_trait, first)


def _evidence_of_spread(
    spread: Float[Array, "d d N B"], rows: Int[Array, "N B"], d: Int[Array, "B"]
) -> Float[Array, "B 81"]:
    """The other terms: -(df + n) / 2 * log det((excess * I + spread) / (excess + n)).

    Where a class is like the others that matrix is near I, so nothing large has to cancel.
    """
    middle, before = (part[..., None] for part in tridiagonal(spread))
    excess = _candidates()
    n = rows[..., None]

    def next_pivot(j: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot, total = state
        own = jnp.maximum(middle[j] - before[j] / pivot, 0)
        ratio = (excess + own) / (excess + n)
        # log1p, from the cheaper log and what rounding took from its argument.
        lost = jnp.where(ratio > 0.5, ((own - n) / (excess + n) - (ratio - 1)) / ratio, 0)
        return excess + own, total + jnp.log(ratio) + lost

    ones = jnp.ones((*rows.shape, len(excess)), spread.dtype)
    log_det = repeat(len(spread), next_pivot, (ones, jnp.zeros_like(ones)))[1]
    return -summed((excess + d[:, None] + 1 + n) / 2 * log_det)


def _covariance(
    others: Others, kept: Bool[Array, "d B"], units: Units, classes: Classes
) -> Float[Array, "d d B"]:
    """The pooled covariance, shrunk towards its diagonal in the table's own columns."""
    n = others.rows.sum(axis=0)
    d = kept.sum(axis=0)
    freedom = jnp.maximum(n - (others.rows > 0).sum(axis=0), 0)
    restore = units.restore[..., None]
    pooled = summed(jnp.moveaxis(others.scatter, 2, 0))
    within = diagonal(congruent(restore, pooled))
    full = diagonal(congruent(restore, classes.gram.sum(axis=2, keepdims=True)))
    means = applied(restore[..., None], others.mean)
    centre = jnp.sum(others.rows * means, axis=1, keepdims=True) / jnp.maximum(n, 1)
    overall = (within + jnp.sum(others.rows * (means - centre) ** 2, axis=1)) / jnp.maximum(n, 1)

    varies = within > ROUNDINGS * jnp.finfo(full.dtype).eps * full
    within /= jnp.maximum(freedom, 1)
    shrinkage = jnp.maximum((d + 1) / (freedom + d + 1), 1e-5)
    # A trait that no class varies in gets a small share of its overall variance.
    instead = jnp.where(freedom > 0, 1e-4, 1.0) * overall - (1 - shrinkage) * within
    added = jnp.where(kept, jnp.where(varies, shrinkage * within, instead), 0)
    added = congruent(units.whiten[..., None], identity(pooled) * added)
    covariance = (1 - shrinkage) * pooled / jnp.maximum(freedom, 1) + added
    return jnp.where(outer(kept), covariance, identity(pooled))


def default_priors(
    others: Others,
    kept: Bool[Array, "d B"],
    of_counts: Float[Array, "B 81"],
    units: Units,
    classes: Classes,
) -> Priors:
    covariance = _covariance(others, kept, units, classes)
    whiten = whitening(covariance)[:, :, None]
    d = kept.sum(axis=0)
    rows = others.rows
    n_classes = (rows > 0).sum(axis=0)
    means = jnp.where(kept[:, None] & (rows > 0), others.mean, 0)
    centre = means.sum(axis=1, keepdims=True) / jnp.maximum(n_classes, 1)
    offsets = applied(whiten, (means - centre) * (rows > 0))
    between = summed(summed(offsets**2)) / jnp.maximum(d * jnp.maximum(n_classes - 1, 1), 1)
    kappa = 1 / jnp.maximum(between, 1)

    spread = congruent(whiten, others.scatter) + kappa * rows / (kappa + rows) * outer(offsets)
    spread = jnp.where(outer(kept)[:, :, None], spread, identity(spread) * rows)
    evidence = of_counts + _evidence_of_spread(spread, rows, d)
    is_best = evidence == evidence.max(axis=1, keepdims=True)
    excess = jnp.where(is_best, _candidates(), np.inf).min(axis=1)
    scale = (excess * covariance)[:, :, None]
    return Priors(kept, centre, kappa[None], (excess + d + 1)[None], scale)


def given_priors(prior: Prior, units: Units) -> Priors:
    """The user's, marginalised onto the kept columns; B = 1."""
    kept = units.kept
    d = len(kept)
    mean = jnp.where(kept, (jnp.reshape(prior.mean, (-1, d)) - units.centre) / units.spread, 0)
    scale = jnp.reshape(prior.scale, (-1, d, d)) / outer(units.spread)
    scale = jnp.moveaxis(jnp.where(outer(kept), scale, np.eye(d)), 0, -1)
    return Priors(
        kept=kept[:, None],
        mean=matmul(units.whiten, mean.T)[..., None],
        kappa=jnp.reshape(prior.kappa, (-1, 1)),
        df=jnp.reshape(prior.df, (-1, 1)) - (d - kept.sum()),
        scale=congruent(units.whiten[..., None], scale)[..., None],
    )
