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
from jaxtyping import Bool, Float, Int
from scipy import special

from jsetclass import _engine as engine
from jsetclass._arrays import Array, PyTree
from jsetclass._engine import einsum, matmul, rows_at_once, rows_in_cache
from jsetclass.models._algebra import whitening
from jsetclass.models.data import Rows, pattern_numbers
from jsetclass.models.ensemble._on_host import TDistances, log_mean_power as host_log_mean_power
from jsetclass.models.ensemble._tiles import (
    Centres,
    Started,
    Tile,
    by_tiles,
    log_mean_power,
    repays_compiling,
)

KERNEL_NU = 5
# Rows with one pattern of missing values get a density over just their traits, if that saves so
# many operations.
WORTH_A_MARGINAL = 50_000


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
        whiten = np.broadcast_to(whitening(scale), (n_classes, d, d))
        return cls(trend, whiten, np.full(n_classes, nu, float), centres)

    def _marginal(self, seen: Bool[np.ndarray, "d"]) -> "TDensities":
        is_shared = (self.whiten == self.whiten[0]).all()
        root = np.linalg.inv(self.whiten[:1] if is_shared else self.whiten)[:, seen]
        centres = self.centres and self.centres._replace(points=self.centres.points[..., seen])
        whiten = whitening(root @ root.mT)
        whiten = np.broadcast_to(whiten, (len(self.nu), *whiten.shape[1:]))
        return TDensities(self.trend[..., seen], whiten, self.nu, centres)

    @property
    def _centre_count(self) -> int:
        return len(self.nu) if self.centres is None else int(np.sum(self.centres.size))

    def _constant(self, k: Int[np.ndarray, "n"]) -> Float[np.ndarray, "n N"]:
        """The log of the t's constant for rows of k traits, with the whole scale's determinant."""
        half = np.asarray(self.nu)[:, None] / 2
        counts, which = np.unique(k, return_inverse=True)
        constant = special.gammaln(half + counts / 2) - special.gammaln(half)
        constant -= counts / 2 * np.log(2 * np.pi * half)
        constant += np.log(np.einsum("nii->ni", self.whiten)).sum(axis=1, keepdims=True)
        return constant.T[which]

    def start(self, rows: Rows, sent: PyTree = None) -> Started:
        """log f. ``sent`` is a copy of this density that is on the devices already."""
        d = self.whiten.shape[1]
        n_missing = np.isnan(rows[:, -d:]).sum(axis=1)
        on_host = (n_missing > 0) & engine.on_cpu()
        if not repays_compiling(np.sum(~on_host) * self._centre_count):
            on_host[:] = True
        log_f = np.empty((len(rows), len(self.nu)))
        # Rows are sorted into a few sizes of room for their missing values, each of which compiles
        # once.
        room = np.minimum(4 ** np.ceil(np.log2(n_missing.clip(4)) / 2), d) * (n_missing > 0)
        block = 1 if self.centres is None else self.centres.points.shape[1]
        parts = []
        for size in np.unique(room[~on_host]).astype(int).tolist():
            own = (room == size) & ~on_host
            numbers = (1 + size) * (d + block) + len(self.nu)
            parts.append((own, by_tiles(_kernel(size), rows[own], sent or self, numbers)))

        def finish() -> Float[np.ndarray, "n N"]:
            if on_host.any():
                log_f[on_host] = self._by_pattern(rows[on_host])
            for own, started in parts:
                log_f[own] = started() + self._constant(d - n_missing[own])
            return log_f

        return finish

    def _by_pattern(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        """On the host. Rows that share a pattern of missing values share its marginal density."""
        d = self.whiten.shape[1]
        missing = np.isnan(rows[:, -d:])
        if not missing.any():
            return self._on_host(rows, [np.arange(len(rows))])
        n_missing = missing.sum(axis=1)
        fewer = np.minimum(n_missing, d - n_missing)
        example, pattern = pattern_numbers(np.packbits(missing, axis=1))
        each = fewer[example] * (self._centre_count + len(self.nu) * fewer[example] ** 2 / 8)
        saved = (np.bincount(pattern) - 1) * each - len(self.nu) * d**3 / 8
        log_f = np.zeros((len(rows), len(self.nu)))
        pending = n_missing < d
        for one in np.flatnonzero(saved > WORTH_A_MARGINAL):
            own = pattern == one
            known = ~np.isnan(rows[example[one]])
            log_f[own] = self._marginal(known[-d:])._by_pattern(rows[own][:, known])
            pending &= ~own
        # The others go in groups that need matrices of about one size.
        kind = np.ceil(np.log(1 + fewer) / np.log(3)) * np.where(2 * n_missing >= d, -1, 1)
        groups = [np.flatnonzero(pending & (kind == one)) for one in np.unique(kind[pending])]
        return log_f + self._on_host(rows, groups) if groups else log_f

    def _on_host(self, rows: Rows, groups: list[np.ndarray]) -> Float[np.ndarray, "n N"]:
        """Each of the ``groups`` of rows is worked on together. Rows in no group get 0."""
        n_classes, d, _ = self.whiten.shape
        distances = TDistances(np.asarray(self.trend), np.asarray(self.whiten), self.centres)
        k = np.sum(~np.isnan(rows[:, -d:]), axis=1)
        log_f = np.zeros((len(rows), n_classes))
        constant = self._constant(k)
        n_groups, block, _ = distances.points.shape
        pieces = []
        for group in groups:
            room = np.minimum(k[group], d - k[group]).max()
            step = min(
                rows_in_cache(n_groups * block), rows_at_once(1 + n_groups * room * (block + room))
            )
            pieces += np.split(group, range(step, len(group), step))
        for own in pieces:
            squared, log_volume = distances(rows[own])
            if self.centres is None:
                found = -(self.nu + k[own, None]) / 2 * np.log1p(squared / self.nu)
            else:
                squared += KERNEL_NU
                squared /= KERNEL_NU
                size = np.asarray(self.centres.size)
                found = host_log_mean_power(squared, (KERNEL_NU + k[own]) / 2, size)
            log_f[own] = found - log_volume + constant[own]
        return log_f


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
