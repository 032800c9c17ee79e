"""The predictive t: where rows lie in the classes' posteriors, and their densities there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int
from scipy import special

from jsetclass import _engine as engine
from jsetclass._arrays import Array, is_traced, namespace
from jsetclass.models import _small_matrices as small
from jsetclass.models._algebra import (
    diagonal,
    product,
    squares,
    with_design,
)
from jsetclass.models._student_t import log_fall, log_peak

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
    k: Any  # a number, or for ``log_density`` an array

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
        return Distance(at.ratio * at.v / max(at.k, 1), np.asarray(at.k), at.v)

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

    def at(self, rows: Float[Array, "*B m q+d"]) -> Position:
        """In cells (*B, m, N), for rows that have all the kept traits."""
        *each, n_classes, p, _ = self.root.shape
        first, slopes = p - len(self.kept), self._slopes()

        def sums(z: Float[Array, "*B p m"]) -> tuple[Any, Any]:
            return None if first == 1 else squares(z[..., :first, :]), squares(z[..., first:, :])

        def of_class(origin: Array, level: Array, slopes: Array) -> tuple[Any, Any]:
            return sums(level + product(slopes, rows.mT - origin[..., None]))

        if not is_traced(self, rows):
            # In float64 the origin can go into the root, and one product then serves all classes.
            root = np.concatenate([self.about(0 * self.origin).root[..., :1], slopes], axis=-1)
            w = np.ones((*rows.shape[:-2], p, rows.shape[-2]))
            w[..., 1:, :] = rows.mT
            z = root.reshape(*each, n_classes * p, p) @ w
            return self._position(*sums(z.reshape(*each, n_classes, p, -1)))
        by_class = (self.origin, *(jnp.moveaxis(x, -3, 0) for x in (self.root[..., :1], slopes)))
        if n_classes * rows.size <= NUMBERS_AT_ONCE:
            return self._position(*jax.vmap(of_class, 0, -2)(*by_class))
        found = lax.map(lambda own: of_class(*own), by_class)
        return self._position(*jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2), found))


def of_new_rows(X: Float[Array, "m d"], posteriors: Posteriors) -> Float[Array, "m N"]:
    """Of traced rows. One with missing values gets the marginal density of its other traits."""
    kept = posteriors.kept[:, None]
    missing = jnp.isnan(X.T) & kept

    def in_one_class(item: tuple[jax.Array, jax.Array]) -> tuple[Array, Array]:
        origin, root = item
        offsets = jnp.where(kept & ~missing, X.T - origin[:, None], 0)
        residual = root[1:, :1] + product(root[1:, 1:], offsets)
        distance, _, whiten = small.marginal_distance(root[1:, 1:, None], residual, missing)
        return distance, small.summed(jnp.log(small.diagonal(whiten)))

    def of_incomplete() -> Float[Array, "m N"]:
        distance, log_det = lax.map(in_one_class, (posteriors.origin, posteriors.root))
        at, lost = posteriors._position(None, distance), missing.sum(axis=0)[:, None]
        return at._replace(half_log_det=at.half_log_det - log_det.T, k=at.k - lost).log_density()

    def of_complete() -> Float[Array, "m N"]:
        return posteriors.at(jnp.where(kept.T, X, 0)).log_density()

    return engine.either(missing.any(), of_incomplete, of_complete)
