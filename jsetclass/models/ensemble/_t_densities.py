"""Class densities made of multivariate t's: one at the class's mean, or one on each of its rows.

A row with missing values gets the marginal density. After whitening, each missing trait is a
direction in which the row may lie anywhere, and distances are measured across those directions.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float
from scipy import special

from jsetclass._arrays import Array, PyTree
from jsetclass._engine import einsum, matmul
from jsetclass.models.data import Rows
from jsetclass.models.ensemble._tiles import Centres, Started, Tile, by_tiles, log_mean_power

KERNEL_NU = 5
# So many rows with one pattern of missing values repay compiling for just the traits that they
# have.
MANY_ALIKE = 200


class TDensities(NamedTuple):
    """``whiten`` takes a row's residual from its ``trend`` to one with unit scale.

    Any ``centres`` are residuals too, and each has a t with ``KERNEL_NU`` degrees of freedom.
    """

    trend: Float[Array, "N 1+q d"]
    whiten: Float[Array, "N d d"]
    nu: Float[Array, "N"]
    centres: Centres | None = None

    @classmethod
    def of(
        cls,
        trend: Float[np.ndarray, "N 1+q d"],
        scale: Float[np.ndarray, "*#N d d"],
        blind: Bool[np.ndarray, "N d"],
        nu: Any = KERNEL_NU,
        centres: Centres | None = None,
    ) -> "TDensities":
        """A class gets the variance of all rows in a trait to which it is ``blind``."""
        n_classes, d = blind.shape
        if blind.any():
            scale = scale + blind[:, None] * np.eye(d)
        whiten = np.broadcast_to(np.linalg.inv(np.linalg.cholesky(scale)), (n_classes, d, d))
        return cls(trend, whiten, np.full(n_classes, nu, float), centres)

    def _marginal(self, seen: Bool[np.ndarray, "d"]) -> "TDensities":
        root = np.linalg.inv(self.whiten)[:, seen]
        centres = self.centres and self.centres._replace(points=self.centres.points[..., seen])
        whiten = np.linalg.inv(np.linalg.cholesky(root @ root.mT))
        return TDensities(self.trend[..., seen], whiten, self.nu, centres)

    def start(self, rows: Rows, sent: PyTree = None) -> Started:
        """log f. ``sent`` is a copy of this density that is on the devices already."""
        n_classes, d, _ = self.whiten.shape
        missing = np.isnan(rows[:, -d:])
        n_missing = missing.sum(axis=1)
        if len(rows) >= MANY_ALIKE and 0 < n_missing[0] < d and (missing == missing[0]).all():
            return self._marginal(~missing[0]).start(rows[:, ~np.isnan(rows[0])])
        half = np.asarray(self.nu)[:, None] / 2
        k = np.arange(d + 1)
        constant = special.gammaln(half + k / 2) - special.gammaln(half)
        constant -= k / 2 * np.log(2 * np.pi * half)
        constant += np.log(np.einsum("nii->ni", self.whiten)).sum(axis=1, keepdims=True)
        log_f = constant.T[d - n_missing]
        # Rows are sorted into a few sizes of room for their missing values, each of which compiles
        # once.
        room = np.where(
            n_missing > 0, np.minimum(4 ** np.ceil(np.log2(n_missing.clip(4)) / 2), d), 0
        )
        block = 1 if self.centres is None else self.centres.points.shape[1]
        parts = []
        for size in np.unique(room).astype(int).tolist():
            own = slice(None) if (room == size).all() else room == size
            numbers = (1 + size) * (d + block) + n_classes
            parts.append((own, by_tiles(_kernel(size), rows[own], sent or self, numbers)))

        def finish() -> Float[np.ndarray, "n N"]:
            for own, started in parts:
                log_f[own] += started()
            return log_f

        return finish


def _missing_directions(
    whiten: Float[Array, "d d"], chosen: Bool[Array, "G d T"]
) -> tuple[Float[jax.Array, "G d T"], Float[jax.Array, "T"]]:
    """An orthonormal basis of each row's missing directions, and the log of their volume."""
    room, _, n_rows = chosen.shape

    def next_direction(g: jax.Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        basis, log_volume = state
        length = jnp.sqrt(jnp.sum(basis[g] ** 2, axis=0))
        length = jnp.where(length > 0, length, 1)
        unit = basis[g] / length
        later = (jnp.arange(room) > g)[:, None]
        basis -= (later * jnp.sum(basis * unit, axis=1))[:, None] * unit
        return basis.at[g].set(unit), log_volume + jnp.log(length)

    start = (einsum("ij,gjt->git", whiten, chosen.astype(whiten.dtype)), jnp.zeros(n_rows))
    return lax.fori_loop(0, chosen.any(axis=(1, 2)).sum(), next_direction, start)


def _log_f_of_tile(room: int, tile: Tile, density: TDensities) -> Float[jax.Array, "T N"]:
    """Up to the t's constant. No row has more missing values than there is ``room`` for."""
    n_classes, d, _ = density.whiten.shape
    given, traits, seen = tile.split(d)
    chosen = ~seen & (jnp.cumsum(~seen, axis=0) == jnp.arange(1, room + 1)[:, None, None])
    k = seen.sum(axis=0) if room else d

    def one_class(c: jax.Array) -> jax.Array:
        whiten = density.whiten[c]
        z = matmul(whiten, (traits - matmul(density.trend[c].T, given)) * seen)
        log_volume = jnp.zeros(())
        if room:
            basis, log_volume = _missing_directions(whiten, chosen)
            z -= jnp.sum(basis * jnp.sum(basis * z, axis=1)[:, None], axis=0)
        length = jnp.sum(z**2, axis=0)
        if density.centres is None:
            return -(density.nu[c] + k) / 2 * jnp.log1p(length / density.nu[c]) - log_volume

        def nearness(points: Float[Array, "B d"]) -> Float[jax.Array, "B T"]:
            points = matmul(points, whiten.T)
            squared = jnp.sum(points**2, axis=1)[:, None] - 2 * matmul(points, z) + length
            if room:
                squared -= jnp.sum(einsum("bi,git->gbt", points, basis) ** 2, axis=0)
            return lax.rsqrt(1 + jnp.maximum(squared, 0) / KERNEL_NU)

        return log_mean_power(nearness, KERNEL_NU + k, density.centres, c, len(length)) - log_volume

    return lax.map(one_class, jnp.arange(n_classes)).T


@cache
def _kernel(room: int) -> Any:
    """One object for each room, by which JAX knows its compiled code."""
    return lambda tile, density: _log_f_of_tile(room, tile, density)
