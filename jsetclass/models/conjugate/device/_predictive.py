"""The multivariate t of each class, with each row taken out of its own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jsetclass._engine import float_type, matmul
from jsetclass.models.conjugate._closed_form import ClosedForm
from jsetclass.models.conjugate.device._algebra import (
    LEAST_SHARE,
    applied,
    diagonal,
    identity,
    log_gamma_ratio,
    marginal_distance,
    outer,
    summed,
    whitening,
)
from jsetclass.models.conjugate.device._moments import ClassMoments, members
from jsetclass.models.conjugate.device._priors import Priors

# Classes are taken one at a time once a tile's residuals in all of them would be this many numbers.
NUMBERS_AT_ONCE = 2**20


class Posteriors(NamedTuple):
    """Of each whole class, under each of B priors. Its mean is ``origin`` + ``offset``."""

    kept: Bool[Array, "d"]
    origin: Float[Array, "d N"]
    offset: Float[Array, "d N B"]
    kappa: Float[Array, "N B"]
    df: Float[Array, "N B"]
    whiten: Float[Array, "d d N B"]  # of the scale

    @classmethod
    def of(cls, classes: ClassMoments, priors: Priors, kept: Bool[Array, "d"]) -> "Posteriors":
        n = classes.rows[:, None]
        own_mean = classes.total[..., None] / jnp.maximum(n, 1)
        difference = priors.mean - classes.origin[..., None] - own_mean
        kappa = priors.kappa + n
        scatter = classes.gram[..., None] - n * outer(own_mean)
        scale = priors.scale + scatter + priors.kappa * n / kappa * outer(difference)
        whiten = whitening(jnp.where(outer(kept)[..., None, None], scale, identity(scale)))
        offset = own_mean + priors.kappa / kappa * difference
        return cls(kept, classes.origin, offset, kappa, priors.df + n, whiten)

    @classmethod
    def from_host(cls, classes: ClosedForm) -> "Posteriors":
        """B = 1, for classes without covariates."""
        factor = np.linalg.cholesky(classes.gram)
        origin = classes.origin.astype(float_type())
        offset = classes.origin - origin + factor[:, 1:, 0] / factor[:, :1, 0]
        each = (offset, classes.gram[:, 0, 0], classes.df, np.linalg.inv(factor[:, 1:, 1:]))
        fields: Any = [np.ones(classes.d, bool), origin.T]
        return cls(*fields, *(np.moveaxis(field, 0, -1)[..., None] for field in each))


class Downdated(NamedTuple):
    """A row ``is_precise`` unless taking it out left too little of its class for the floats."""

    log_f: Float[Array, "..."]
    is_precise: Bool[Array, "..."]


def _log_t(
    distance: Float[Array, "N m B"], own: Bool[Array, "N m B"], posteriors: Posteriors
) -> Downdated:
    """``Position.log_density``, after ``without_itself`` where the class is the row's ``own``."""
    tiny = jnp.finfo(distance.dtype).eps
    k = posteriors.kept.sum().astype(distance.dtype)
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
    log_f = jnp.where(own, of_own, of_others) - k / 2 * np.log(np.pi) + log_det + tail
    return Downdated(log_f, ~(own & (stays * (1 - taken) < LEAST_SHARE)).any(axis=0))


def downdated(
    base: Float[Array, "d m B"],
    z: Float[Array, "#d #m #B"],
    y: Int[Array, "m B"],
    posteriors: Posteriors,
) -> Downdated:
    """log f (N, m, B) of the rows base + z. The sum is never formed, which would round z away."""
    kept = posteriors.kept[:, None, None]

    def squared_distance(origin: Array, offset: Array, whiten: Array) -> Float[Array, "m B"]:
        residual = z + (base - origin[:, None, None]) - offset[:, None]
        return summed(applied(whiten[:, :, None], jnp.where(kept, residual, 0)) ** 2)

    n_classes = len(posteriors.kappa)
    by_class = (
        posteriors.origin.T,
        *(jnp.moveaxis(x, -2, 0) for x in (posteriors.offset, posteriors.whiten)),
    )
    if n_classes * base.size <= NUMBERS_AT_ONCE:
        distance = jax.vmap(squared_distance)(*by_class)
    else:
        distance = lax.map(lambda one: squared_distance(*one), by_class)
    return _log_t(distance, members(y, n_classes), posteriors)


def of_new_rows(X: Float[Array, "m d"], posteriors: Posteriors) -> Float[Array, "m N"]:
    """For B = 1. A row with missing values gets the marginal density of its other traits."""
    missing = jnp.isnan(X.T) | ~posteriors.kept[:, None]
    k = jnp.sum(~missing, axis=0)

    def one_class(c: Array) -> Float[Array, "m"]:
        root, kappa = posteriors.whiten[:, :, c], posteriors.kappa[c]
        residual = X.T - posteriors.origin[:, c, None] - posteriors.offset[:, c]
        residual = applied(root, jnp.where(missing, 0, residual))
        distance, _, whiten = marginal_distance(root, residual, missing)
        v = posteriors.df[c] - posteriors.kept.sum() + 1
        log_det = summed(jnp.log(diagonal(root))) + summed(jnp.log(diagonal(whiten)))
        constant = log_gamma_ratio(v, k) - k / 2 * jnp.log(np.pi * (1 + 1 / kappa))
        return constant + log_det - (v + k) / 2 * jnp.log1p(distance / (1 + 1 / kappa))

    return lax.map(one_class, jnp.arange(len(posteriors.df))).T


def direct_draws(posteriors: Posteriors, count: int, key: Array) -> Float[Array, "N L d 1+d"]:
    """For B = 1, by Bartlett's decomposition. Each takes (1, x - mean) to a standard residual."""
    d, n_classes = posteriors.origin.shape
    kept = posteriors.kept
    of_diagonal, of_others = jax.random.split(key)
    powers = posteriors.df - kept.sum() + jnp.maximum(jnp.cumsum(kept), 1)
    squares = jax.random.chisquare(of_diagonal, powers[:, None], (n_classes, count, d))
    normal = jax.random.normal(of_others, (n_classes, count, d, 1 + d))
    lower = (
        normal[..., 1:] * np.tri(d, k=-1) * outer(kept) + np.eye(d) * jnp.sqrt(squares)[..., None]
    )
    lower = matmul(lower, jnp.moveaxis(posteriors.whiten[..., 0], -1, 0)[:, None])
    return jnp.concatenate(
        [normal[..., :1] / jnp.sqrt(posteriors.kappa)[..., None, None], lower], -1
    )
