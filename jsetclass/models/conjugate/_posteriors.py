"""The classes' posteriors: where rows lie in them, their predictive t, and direct draws."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, UInt32
from scipy import special

from jsetclass import _engine as engine
from jsetclass._arrays import Array, is_traced, namespace
from jsetclass.models._algebra import (
    among,
    diagonal,
    outer,
    product,
    root_of_inverse,
    squares,
    with_design,
)
from jsetclass.models._latent import integrated_out
from jsetclass.models._small_matrices import batch_last
from jsetclass.models._student_t import log_fall, log_peak
from jsetclass.models.data import Standardiser

# A program takes the classes one at a time once a tile's residuals would be this many numbers.
NUMBERS_AT_ONCE = 2**20


class Distance(NamedTuple):
    """If the model holds, ``statistic`` is F(k, v) for a new row with k traits. They broadcast."""

    statistic: Float[np.ndarray, "*cells"]
    k: Float[np.ndarray, "*#cells"]
    v: Float[np.ndarray, "*#cells"]

    def tail(self) -> Float[np.ndarray, "*cells"]:
        """The chance of a greater distance; 1 for a row with no traits."""
        return np.where(self.k > 0, special.fdtrc(self.k, self.v, self.statistic), 1.0)

    def score(self) -> Float[np.ndarray, "*cells"]:
        """The cube root, scaled to be about standard normal (Wilson & Hilferty 1931).

        Unlike the tail, it goes on growing in a class of few rows, which would else excuse any row.
        """
        by_traits = 2 / 9 / np.maximum(self.k, 1)
        return (np.cbrt(self.statistic) - 1 + by_traits) / np.sqrt(by_traits + 2 / 9 / self.v)


class Position(NamedTuple):
    """Where rows lie in classes, over the k traits that they have. The arrays broadcast.

    Each class predicts a multivariate t with v degrees of freedom. For a row with leverage h and
    residual r, ``ratio`` is r' scale^-1 r / (1 + h).
    """

    leverage: Any
    ratio: Any
    half_log_det: Any  # of the scale
    v: Any
    nu: Any  # or ``None`` for the normal family
    k: Any  # a number, or one for each line of rows

    def log_density(self) -> Float[np.ndarray, "*cells"]:
        """The log of

        Gamma((v + k)/2) / Gamma(v/2) / sqrt(pi^k det(scale) (1 + h)^k (1 + ratio)^(v + k)).
        """
        at = self._with_tails()
        xp, v, k = namespace(at), at.v, at.k
        peak = log_peak(v, k) - k / 2 * xp.log(1 + at.leverage) - at.half_log_det
        return peak - log_fall(at.ratio, v, k)

    def distance(self) -> Distance:
        at = self._with_tails()
        return Distance(at.ratio * at.v / np.maximum(at.k, 1), np.asarray(at.k), at.v)

    def in_class(self, c: Int[Array, "*m"]) -> "Position":
        """From cells (*m, N) to (*m, 1): each row in one class."""
        picked = jax.tree.map(lambda field: engine.column_at(field, c)[..., None], self[:5])
        return Position._make([*picked, self.k])

    def _left_by(self, weight: Any) -> tuple[Any, Any]:
        """The shares of kappa and det(scale) that a row leaves, by Sherman & Morrison (1950)."""
        xp = namespace(self)
        tiny = xp.finfo(self.ratio.dtype).eps
        stays = xp.maximum(1 - weight * self.leverage, tiny)
        return stays, xp.maximum(1 - weight * self.ratio * (1 + self.leverage) / stays, tiny)

    def share_left(self, weight: Any = 1.0) -> Any:
        """Of the determinant of its class's Gram matrix, without each row."""
        stays, share = self._left_by(weight)
        return stays * share

    def without_itself(self, weight: Float[np.ndarray, "*cells"] | float = 1.0) -> "Position":
        """As if each row, which had this weight, had been left out of the class it is put in."""
        xp, (stays, share) = namespace(self), self._left_by(weight)
        return self._replace(
            leverage=self.leverage / stays,
            ratio=self.ratio * (1 + self.leverage) / (stays * share * (stays + self.leverage)),
            half_log_det=self.half_log_det + xp.log(share) / 2,
            v=xp.maximum(self.v - (weight > 0), 1e-6),
        )

    def _with_tails(self) -> "Position":
        """Roughly what a Student-t with nu degrees would predict: the same shape, with fewer."""
        if self.nu is None:
            return self
        fewer = 1 / (1 + self.v / self.nu)
        half_log_det = self.half_log_det + self.k / 2 * namespace(self).log(fewer)
        return self._replace(ratio=self.ratio / fewer, half_log_det=half_log_det, v=self.v * fewer)


def _of_seen(
    root: Float[Array, "*#cells d d"],
    residual: Float[Array, "*cells d m"],
    lost: Bool[Array, "*B d"],
) -> tuple[Float[Any, "*cells m"], Float[Any, "*cells 1"]]:
    """Without the lost traits: the squared distances, and the change in ``half_log_det``.

    The cells are lines of rows, and may be classes too.
    """
    xp, axes = namespace(root, residual, lost), residual.ndim
    root = batch_last(root[(None,) * (axes - root.ndim)])[..., None]
    lost = xp.expand_dims(xp.moveaxis(lost, -1, 0), tuple(range(lost.ndim, axes)))
    left, latent = integrated_out(root, xp.moveaxis(residual, -2, 0), lost)
    return squares(xp.moveaxis(left, 0, -2)), latent.half_log_det()


class Posteriors(NamedTuple):
    """Each ``root`` is the inverse Cholesky factor of a class's Gram matrix of w = (1, v - origin).

    It takes w to q + 1 numbers whose squares sum to the row's leverage, and d more whose squares
    sum to r' scale^-1 r. It is the identity in the traits that are not ``kept``.
    """

    kept: Bool[Any, "d"]
    origin: Float[Any, "*#B N q+d"]
    root: Float[Any, "*B N p p"]
    df: Float[Any, "*B N"]
    nu: Float[Any, "*B N"] | None = None

    def _slopes(self) -> Any:
        """With zeros for the traits that are not kept."""
        return self.root[..., 1:] * with_design(self.kept, self.origin.shape[-1])

    def about(self, origin: Float[Array, "*#B N q+d"]) -> "Posteriors":
        """The same posteriors, with another origin."""
        level = self.root[..., :1] + product(self._slopes(), (origin - self.origin)[..., None])
        root = namespace(self).concatenate([level, self.root[..., 1:]], axis=-1)
        return self._replace(origin=origin, root=root)

    def _position(self, leverage: Any, distance: Float[Array, "*B N m"]) -> Position:
        xp, on_diagonal = namespace(self, distance), diagonal(self.root)
        k = int(self.kept.sum()) if xp is np else self.kept.sum().astype(distance.dtype)
        first = on_diagonal.shape[-1] - len(self.kept)
        # Without covariates all rows have one leverage, which saves a logarithm for each.
        leverage = on_diagonal[..., :1] ** 2 if first == 1 else leverage
        half_log_det = -xp.log(on_diagonal[..., first:]).sum(axis=-1)[..., None, :]
        v, nu = self.df[..., None, :] - k + 1, None if self.nu is None else self.nu[..., None, :]
        return Position(leverage.mT, (distance * (1 / (1 + leverage))).mT, half_log_det, v, nu, k)

    def at(self, rows: Float[Array, "*B m q+d"], lost: Any = None) -> Position:
        """In cells (*B, m, N). The rows of a line may have ``lost`` traits, (*B, d)."""
        xp, (*_, n_classes, p, _) = namespace(self, rows), self.root.shape
        first, level, slopes = p - len(self.kept), self.root[..., :1], self._slopes()

        def offsets(origin: Float[Array, "*#B q+d"]) -> Float[Array, "*B q+d m"]:
            found = rows.mT - origin[..., None]
            return found if lost is None else xp.where(xp.isnan(rows.mT), 0, found)

        def sums(z: Float[Array, "*B p m"], slopes: Array) -> tuple[Any, Any, Any]:
            leverage = None if first == 1 else squares(z[..., :first, :])
            if lost is None:
                return leverage, squares(z[..., first:, :]), None
            return leverage, *_of_seen(slopes[..., first:, first - 1 :], z[..., first:, :], lost)

        def of_class(origin: Array, level: Array, slopes: Array) -> tuple[Any, Any, Any]:
            return sums(level + product(slopes, offsets(origin)), slopes)

        if xp is np:
            # In float64 the origins can go into the roots, and one product then serves all classes.
            base = self.origin[..., :1, :]
            level = level + slopes @ (base - self.origin)[..., None]
            root = np.concatenate([level, slopes], axis=-1).reshape(*level.shape[:-3], -1, p)
            w = np.ones((*rows.shape[:-2], p, rows.shape[-2]))
            w[..., 1:, :] = offsets(base[..., 0, :])
            z = root @ w
            found = sums(z.reshape(*z.shape[:-2], n_classes, p, -1), slopes)
        else:
            by_class = jax.tree.map(lambda x: jnp.moveaxis(x, -3, 0), (level, slopes))
            if n_classes * rows.size <= NUMBERS_AT_ONCE:
                found = jax.vmap(of_class, 0, -2)(self.origin, *by_class)
            else:
                found = lax.map(lambda own: of_class(*own), (self.origin, *by_class))
                found = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2), found)
        at = self._position(*found[:2])
        if lost is None:
            return at
        fewer = lost.sum(axis=-1)[..., None, None]
        return at._replace(half_log_det=at.half_log_det + found[2].mT, k=at.k - fewer)


def of_new_rows(X: Float[Array, "m d"], posteriors: Posteriors) -> Float[Array, "m N"]:
    """Of traced rows, whose patterns of missing values are unknown. So each is a line."""
    lost = jnp.isnan(X) & posteriors.kept
    X = jnp.where(posteriors.kept, X, 0)
    return engine.either(
        lost.any(),
        lambda: posteriors.at(X[:, None], lost).log_density()[:, 0],
        lambda: posteriors.at(X).log_density(),
    )


# Direct draws from the closed form, and any sampler's draws under their usual names.


def direct_draws(
    posteriors: Posteriors, count: int, key_data: UInt32[Array, "2"]
) -> Float[Array, "N L d p"]:
    """By Bartlett's decomposition. Each takes (1, x - origin) to a standard residual."""
    xp, kept = namespace(posteriors, key_data), posteriors.kept
    n_classes, d = posteriors.origin.shape
    shape = (n_classes, count, d)
    powers = posteriors.df[:, None, None] - kept.sum() + xp.maximum(xp.cumsum(kept), 1)
    chi: Array
    normal: Array
    if is_traced(posteriors, key_data):
        key = jax.random.wrap_key_data(jnp.asarray(key_data), impl="threefry2x32")
        keys = jax.random.split(key)
        chi = jax.random.chisquare(keys[0], powers, shape)
        normal = jax.random.normal(keys[1], (*shape, 1 + d))
    else:
        rng = np.random.default_rng(np.asarray(key_data))
        chi, normal = rng.chisquare(powers, shape), rng.standard_normal((*shape, 1 + d))
    is_free = np.tri(d, 1 + d, dtype=bool) & outer(xp.append(True, kept))[1:]
    lower = normal * is_free + np.eye(d, 1 + d, 1, bool) * xp.sqrt(chi)[..., None]
    return product(lower, posteriors.root[:, None])


def named_draws(
    root: Float[Array, "N L d p"], nu: Any, origin: Float[Array, "N q+d"], units: Standardiser
) -> dict[str, Any]:
    """In the user's units. A trait that is not kept gets NaN."""
    xp, d = namespace(root), root.shape[2]
    q, kept = len(units.kept) - d, units.kept[-d:]
    spread = root_of_inverse(among(kept, root[..., -d:]))
    covariance = product(spread, spread.mT)
    trend = -product(spread, product(product(root[..., -d:], spread).mT, root[..., :-d])).mT
    slopes = trend[..., 1:, :]
    mean = origin[:, None, q:] + trend[..., 0, :] - xp.sum(origin[:, None, :q, None] * slopes, 2)
    unit = xp.where(kept, units.spread[q:], np.nan)
    found = {"mean": units.centre[q:] + mean * unit}
    found["covariance" if nu is None else "scale"] = covariance * xp.outer(unit, unit)
    if q:
        found["slopes"] = slopes * (unit / units.spread[:q, None] * units.kept[:q, None])
    return found if nu is None else found | {"nu": nu}
