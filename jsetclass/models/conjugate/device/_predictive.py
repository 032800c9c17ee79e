"""The classes' posteriors as roots, the rows' positions in them, and direct draws."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, UInt32

from jsetclass import _engine as engine
from jsetclass._arrays import Array, is_traced, namespace
from jsetclass.models import _small_matrices as small
from jsetclass.models.conjugate._algebra import diagonal, outer, product, whitening
from jsetclass.models.conjugate._closed_form import ClosedForm, Position
from jsetclass.models.conjugate.device._moments import LEAST_SHARE, members
from jsetclass.models.data import Scaling

# Classes are taken one at a time once a tile's residuals in all of them would be this many numbers.
NUMBERS_AT_ONCE = 2**20


class Posteriors(NamedTuple):
    """A ``ClosedForm`` over the ``kept`` columns, by the ``whitening`` of its Gram matrices.

    It is in the table's units, and is the identity in the other columns.
    """

    kept: Bool[Any, "d"]
    origin: Float[Array, "N d"]
    root: Float[Array, "*B N p p"]
    df: Float[Array, "*B N"]

    @classmethod
    def of(cls, classes: ClosedForm, scaling: Scaling) -> "Posteriors":
        """From classes without covariates, in the standard units of that ``scaling``."""
        place = np.eye(scaling.n_traits)[scaling.kept]
        kept, exact = place.any(axis=0), (scaling.centre + classes.origin * scaling.spread) @ place
        # What a device's floats lose of the origin goes into the root.
        origin = exact.astype(engine.float_type())
        standard = np.zeros((len(origin), len(place) + 1, len(kept) + 1))
        standard[:, 0, 0], standard[:, 1:, 1:] = 1, place / scaling.spread[:, None]
        standard[:, 1:, 0] = (origin - exact)[:, scaling.kept] / scaling.spread
        root = np.tile(np.eye(len(kept) + 1), (len(origin), 1, 1))
        root[:, np.append(True, kept)] = whitening(classes.gram) @ standard
        return cls(kept, origin, root, classes.df)

    def log_likelihood_on_host(self, X: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n N"]:
        kept, origin, root, df = (np.asarray(field, float) for field in self)
        w = np.flatnonzero(np.append(1, kept))
        factor = np.linalg.inv(root[:, w[:, None], w])
        # Far from zero, the rows are better measured from a point among them.
        origin, centre = origin[:, w[1:] - 1], origin[0, w[1:] - 1]
        classes = ClosedForm(origin - centre, factor @ factor.mT, df, len(centre))
        return classes.log_likelihood(X[:, w[1:] - 1] - centre)

    def at(self, distance: Float[Array, "*B N m"]) -> Position:
        """Of rows that have all the kept columns, at these squared distances."""
        k, on_diagonal = self.kept.sum().astype(distance.dtype), diagonal(self.root)
        leverage = on_diagonal[..., :1] ** 2
        half_log_det = -jnp.log(on_diagonal[..., 1:]).sum(axis=-1, keepdims=True)
        v = self.df[..., None] - k + 1
        return Position(leverage, distance / (1 + leverage), half_log_det, v, None, k)


def _residuals(root: Float[Array, "*B p p"], offsets: Float[Array, "*B d m"]) -> Any:
    return root[..., 1:, :1] + product(root[..., 1:, 1:], offsets)


class Downdated(NamedTuple):
    """A row ``is_precise`` unless taking it out left too little of its class for the floats."""

    log_f: Float[jax.Array, "..."]
    is_precise: Bool[jax.Array, "..."]


def downdated(
    x: Float[Array, "*B d m"], y: Int[jax.Array, "*B m"], posteriors: Posteriors, low: Any = 0.0
) -> Downdated:
    """log f (*B, N, m), with each row taken out of its class if it has one.

    The rows are x + ``low``. That sum is never formed, which would round ``low`` away.
    """

    def squared_distance(origin: Array, root: Array) -> Float[Array, "*B m"]:
        offsets = jnp.where(posteriors.kept[:, None], x - origin[:, None] + low, 0)
        return small.summed(jnp.moveaxis(_residuals(root, offsets) ** 2, -2, 0))

    n_classes = len(posteriors.origin)
    if n_classes * x.size <= NUMBERS_AT_ONCE:
        distance = jax.vmap(squared_distance, (0, -3), -2)(posteriors.origin, posteriors.root)
    else:
        by_class = (posteriors.origin, jnp.moveaxis(posteriors.root, -3, 0))
        distance = jnp.moveaxis(lax.map(lambda one: squared_distance(*one), by_class), 0, -2)
    at = posteriors.at(distance)
    without, own = at.without_itself(), jnp.moveaxis(members(y, n_classes), 0, -2)
    is_rounding = at.share_left() < LEAST_SHARE
    log_f = jnp.where(own, without.log_density(), at.log_density())
    return Downdated(log_f, ~(own & is_rounding).any(axis=-2))


def _tile_of_rows(tile: tuple[jax.Array, jax.Array], posteriors: Any) -> Downdated:
    log_f, is_precise = downdated(tile[0].T, tile[1], posteriors)
    return Downdated(log_f.T, is_precise)


def rows_left_out(X: Float[Array, "n d"], y: Int[Array, "n"], posteriors: Posteriors) -> Downdated:
    """log f (n, N), under one prior."""
    n_classes, d = posteriors.origin.shape
    return engine.map_rows(_tile_of_rows, (X, y), posteriors, 16 * n_classes * (d + 1))


def of_new_rows(X: Float[Array, "m d"], posteriors: Posteriors) -> Float[Array, "m N"]:
    """Under one prior. A row with missing values gets the marginal density of its other traits."""
    kept = posteriors.kept[:, None]
    missing = jnp.isnan(X.T) & kept

    def of_complete() -> Float[Array, "N m"]:
        return downdated(X.T, jnp.full(len(X), -1), posteriors).log_f

    def in_one_class(item: tuple[jax.Array, jax.Array]) -> tuple[Array, Array]:
        origin, root = item
        residual = _residuals(root, jnp.where(kept & ~missing, X.T - origin[:, None], 0))
        distance, _, whiten = small.marginal_distance(root[1:, 1:, None], residual, missing)
        return distance, small.summed(jnp.log(small.diagonal(whiten)))

    def of_incomplete() -> Float[Array, "N m"]:
        distance, log_det = lax.map(in_one_class, (posteriors.origin, posteriors.root))
        at = posteriors.at(distance)
        at = at._replace(half_log_det=at.half_log_det - log_det, k=at.k - missing.sum(axis=0))
        return at.log_density()

    return engine.either(missing.any(), of_incomplete, of_complete).T


def direct_draws(
    posteriors: Posteriors, count: int, key_data: UInt32[Array, "2"]
) -> Float[Array, "N L d p"]:
    """By Bartlett's decomposition. Each takes (1, x - origin) to a standard residual."""
    xp, kept = namespace(posteriors, key_data), posteriors.kept
    n_classes, d = posteriors.origin.shape
    shape = (n_classes, count, d)
    powers = posteriors.df[:, None, None] - kept.sum() + xp.maximum(xp.cumsum(kept), 1)
    squares: Array
    normal: Array
    if is_traced(posteriors, key_data):
        key = jax.random.wrap_key_data(jnp.asarray(key_data), impl="threefry2x32")
        keys = jax.random.split(key)
        squares = jax.random.chisquare(keys[0], powers, shape)
        normal = jax.random.normal(keys[1], (*shape, 1 + d))
    else:
        rng = np.random.default_rng(np.asarray(key_data))
        squares, normal = rng.chisquare(powers, shape), rng.standard_normal((*shape, 1 + d))
    is_free = np.tri(d, 1 + d, dtype=bool) & outer(xp.append(True, kept))[1:]
    lower = normal * is_free + np.eye(d, 1 + d, 1, bool) * xp.sqrt(squares)[..., None]
    return product(lower, posteriors.root[:, None])
