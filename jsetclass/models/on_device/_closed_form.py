"""The multivariate t of each class, with each row taken out of its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jsetclass.models.on_device._gamma import log_gamma_ratio
from jsetclass.models.on_device._matrices import (
    applied,
    diagonal,
    identity,
    outer,
    summed,
    whitening,
)
from jsetclass.models.on_device._priors import Priors
from jsetclass.models.on_device._table import Classes

# Classes are taken one at a time once a tile's residuals in all of them would be this many numbers.
NUMBERS_AT_ONCE = 2**20


class Posteriors(NamedTuple):
    """Of each whole class, under each of B priors. ``offset`` is from the class's origin."""

    offset: Float[Array, "d N B"]
    kappa: Float[Array, "N B"]
    df: Float[Array, "N B"]
    whiten: Float[Array, "d d N B"]  # of the scale

    @classmethod
    def of(cls, classes: Classes, priors: Priors) -> "Posteriors":
        n = classes.rows[:, None]
        own_mean = classes.total[..., None] / jnp.maximum(n, 1)
        gap = priors.mean - classes.origin[..., None] - own_mean
        kappa = priors.kappa + n
        scatter = classes.gram[..., None] - n * outer(own_mean)
        scale = priors.scale + scatter + priors.kappa * n / kappa * outer(gap)
        whiten = whitening(jnp.where(outer(priors.kept)[:, :, None], scale, identity(scale)))
        return cls(own_mean + priors.kappa / kappa * gap, kappa, priors.df + n, whiten)


def _log_t(
    distance: Float[Array, "N m B"],
    own: Bool[Array, "N m B"],
    posteriors: Posteriors,
    d: Int[Array, "B"],
) -> Float[Array, "N m B"]:
    """``Position.log_density``, after ``without_itself`` where the class is the row's ``own``."""
    tiny = jnp.finfo(distance.dtype).eps
    k = d.astype(distance.dtype)
    kappa = posteriors.kappa[:, None]
    v = posteriors.df[:, None] - k + 1
    leverage = 1 / kappa
    stays = jnp.maximum((kappa - 1) / kappa, tiny)
    # By Sherman and Morrison, taking the row out leaves 1 - taken of det(scale).
    taken = jnp.minimum(distance / stays, 1 - tiny)
    of_others = log_gamma_ratio(v, k) - k / 2 * jnp.log1p(leverage)
    of_own = log_gamma_ratio(jnp.maximum(v - 1, tiny), k) + k / 2 * jnp.log(stays)
    power = jnp.where(own, (v + k - 2) / 2, -(v + k) / 2)
    tail = power * jnp.log1p(jnp.where(own, -taken, distance / (1 + leverage)))
    log_det = summed(jnp.log(diagonal(posteriors.whiten)))[:, None]
    return jnp.where(own, of_own, of_others) - k / 2 * np.log(np.pi) + log_det + tail


def left_out_log_f(
    z: Float[Array, "d m B"],
    y: Int[Array, "m B"],
    classes: Classes,
    posteriors: Posteriors,
    kept: Bool[Array, "d B"],
) -> Float[Array, "N m B"]:
    """z is measured from the origin of the row's own class."""
    own_origin = classes.origin[:, y]

    def squared_distance(origin: Array, offset: Array, whiten: Array) -> Float[Array, "m B"]:
        residual = z + (own_origin - origin[:, None, None]) - offset[:, None]
        return summed(applied(whiten[:, :, None], jnp.where(kept[:, None], residual, 0)) ** 2)

    n_classes = len(classes.rows)
    by_class = (
        classes.origin.T,
        *(jnp.moveaxis(x, -2, 0) for x in (posteriors.offset, posteriors.whiten)),
    )
    if n_classes * z.size <= NUMBERS_AT_ONCE:
        distance = jax.vmap(squared_distance)(*by_class)
    else:
        distance = lax.map(lambda one: squared_distance(*one), by_class)
    own = y == jnp.arange(n_classes)[:, None, None]
    return _log_t(distance, own, posteriors, kept.sum(axis=0))
