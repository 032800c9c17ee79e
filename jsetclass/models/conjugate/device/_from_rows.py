"""The classes' posteriors under one prior, straight from the rows and in the table's own units.

A far row makes its class's scatter matrix too ill-conditioned for float32. So the rows are
whitened, and their scatter is formed again, three times in all. This is shifted CholeskyQR3
(Fukaya et al., arXiv 1809.11085), with a shift in the second pass too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass.models.conjugate._niw import Prior
from jsetclass.models.conjugate.device._algebra import (
    applied,
    congruent,
    diagonal,
    identity,
    outer,
    product,
    scatter,
    whitening,
)
from jsetclass.models.conjugate.device._columns import Columns
from jsetclass.models.conjugate.device._moments import (
    by_class,
    in_units,
    members,
    of_own_class,
    sum_over_rows,
)
from jsetclass.models.conjugate.device._predictive import Downdated, Posteriors, downdated
from jsetclass.models.conjugate.device._priors import priors_without

# For each pass, the share of the diagonal that is added to it, in units of the floats' eps.
SHIFTS = (1000, 1000, 0)


class RootPrior(NamedTuple):
    """A prior over the ``kept`` columns, whose scale is root @ root'."""

    kept: Bool[Array, "d"]
    mean: Float[Array, "d #N"]
    kappa: Float[Array, "#N"]
    df: Float[Array, "#N"]
    root: Float[Array, "d d #N"]


def _root(scale: Float[Array, "d d *batch"]) -> Float[Array, "d d *batch"]:
    return product(scale, whitening(scale).swapaxes(0, 1))


def root_of_given_prior(prior: Prior, kept: Bool[Array, "d"]) -> RootPrior:
    """The user's, marginalised onto the kept columns. One that the host would refuse is NaN."""
    d = len(kept)
    scale = jnp.moveaxis(jnp.reshape(prior.scale, (-1, d, d)), 0, -1)
    scale = jnp.where(outer(kept)[..., None], scale, identity(scale))
    sd = jnp.sqrt(diagonal(scale))
    correlation = scale / outer(sd)
    root = _root(correlation)
    # A matrix that is not symmetric and positive definite differs from the square of any root.
    is_valid = jnp.allclose(congruent(root, identity(root) * 1.0), correlation, atol=1e-3)
    is_valid &= jnp.all(prior.kappa > 0) & jnp.all(prior.df > d - 1)
    return RootPrior(
        kept=kept,
        mean=jnp.reshape(prior.mean, (-1, d)).T,
        kappa=jnp.where(is_valid, jnp.ravel(prior.kappa), np.nan),
        df=jnp.ravel(prior.df) - (d - kept.sum()),
        root=sd[:, None] * root,
    )


def root_of_default_prior(
    X: Float[Array, "n d"], y: Int[Array, "n"], n_classes: int, columns: Columns
) -> RootPrior:
    """Estimated from the rows that have a class, over the ``columns`` of those rows."""
    _, units, classes = in_units(X, y, n_classes, columns)
    no_rows = jnp.zeros((n_classes, 1, 1), bool)
    prior = priors_without(jnp.zeros((X.shape[1], 1, 1), X.dtype), no_rows, units, classes)[0]
    restore = (units.spread[:, None] * units.restore)[..., None]
    return RootPrior(
        kept=units.kept,
        mean=units.centre[:, None] + applied(restore, prior.mean[..., 0]),
        kappa=prior.kappa[:, 0],
        df=prior.df[:, 0],
        root=product(restore, _root(prior.scale[..., 0])),
    )


def _whitenings(
    residuals: Callable[[Array, Array], Float[Array, "d m"]],
    X: Float[Array, "n d"],
    y: Int[Array, "n"],
    others: Float[Array, "d k N"],
    size: Float[Array, "d N"],
    kept: Bool[Array, "d"],
) -> Float[Array, "d d N"]:
    """For each class, the ``whitening`` of the scatter of its rows' residuals and its ``others``.

    ``size`` is a unit in which no square of those overflows.
    """
    n_classes = size.shape[1]

    def refine(whiten: Float[Array, "d d N"], shift: Array) -> tuple[Array, None]:
        def scatters(x: Float[Array, "d m"], y: Int[Array, "m"]) -> Float[Array, "N d d"]:
            x = residuals(x, y)
            by_class = (jnp.moveaxis(whiten, -1, 0), members(y, n_classes))
            return lax.map(lambda one: scatter(product(one[0], x * one[1]), one[1]), by_class)

        z = product(whiten, others)
        gram = jnp.moveaxis(sum_over_rows(scatters, X, y), 0, -1) + product(z, z.swapaxes(0, 1))
        gram += identity(gram) * jnp.where(kept[:, None], shift * diagonal(gram), 1)
        return product(whitening(gram), whiten), None

    first = jnp.eye(len(kept), dtype=X.dtype)[..., None] / jnp.where(kept[:, None], size, 1)
    return lax.scan(refine, first, jnp.finfo(X.dtype).eps * jnp.array(SHIFTS, X.dtype))[0]


def posteriors_from_rows(
    X: Float[Array, "n d"], y: Int[Array, "n"], n_classes: int, prior: RootPrior
) -> Posteriors:
    """B = 1."""
    d = X.shape[1]
    kept = prior.kept[:, None]

    def sums(x: Float[Array, "d m"], y: Int[Array, "m"]) -> tuple[Array, Array, Array]:
        member = members(y, n_classes)
        return member.sum(axis=1), by_class(x, member), by_class(jnp.abs(x), member)

    n, total, _ = sum_over_rows(sums, X, y)
    origin = total / jnp.maximum(n, 1)
    _, total, size = sum_over_rows(lambda x, y: sums(x - of_own_class(origin, y), y), X, y)
    own_mean = total / jnp.maximum(n, 1)
    difference = prior.mean - origin - own_mean
    kappa = prior.kappa + n

    def residuals(x: Float[Array, "d m"], y: Int[Array, "m"]) -> Float[Array, "d m"]:
        return jnp.where(kept, x - of_own_class(origin, y) - of_own_class(own_mean, y), 0)

    # The posterior's scale is the scatter of a class's rows and of these d + 1 vectors.
    pull = difference * jnp.sqrt(prior.kappa / kappa) * jnp.sqrt(n)
    others = jnp.concatenate([jnp.broadcast_to(prior.root, (d, d, n_classes)), pull[:, None]], 1)
    others = jnp.where(kept[..., None], others, 0)
    whiten = _whitenings(residuals, X, y, others, size + jnp.abs(others).sum(axis=1), prior.kept)
    each = (own_mean + prior.kappa / kappa * difference, kappa, prior.df + n, whiten)
    return Posteriors(prior.kept, origin, *(field[..., None] for field in each))


def _tile_of_rows(tile: tuple[Array, Array], posteriors: Any) -> Downdated:
    X, y = tile
    log_f, is_precise = downdated(X.T[..., None], jnp.zeros((), X.dtype), y[:, None], posteriors)
    return Downdated(log_f[..., 0].T, is_precise[:, 0])


def rows_left_out(X: Float[Array, "n d"], y: Int[Array, "n"], posteriors: Posteriors) -> Downdated:
    """log f (n, N), with each row taken out of its class if it has one."""
    d, n_classes = posteriors.origin.shape
    return engine.map_rows(_tile_of_rows, (X, y), posteriors, 16 * n_classes * (d + 1))
