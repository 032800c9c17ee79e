"""Class densities made of multivariate t's: one at the class's mean, or one on each of its rows.

A row with missing values gets the marginal density.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jsetclass._arrays import Array
from jsetclass._engine import chunks, rows_at_once, rows_in_cache
from jsetclass.models._algebra import matrix_product, whitening
from jsetclass.models._latent import Latent
from jsetclass.models._small_matrices import batch_last
from jsetclass.models.conjugate import Position
from jsetclass.models.data import Padded, Rows, pattern_numbers
from jsetclass.models.ensemble._centres import Centres, log_sums, over_pairs
from jsetclass.models.ensemble._view import split

KERNEL_NU = 5
# Rows with one pattern of missing values get a density over just their traits, if that saves so
# many operations.
WORTH_A_MARGINAL = 50_000


class TDensities(NamedTuple):
    """``whiten`` takes a row's residual from its ``trend`` to one with unit scale.

    Any ``centres`` are residuals too, and each has a t with ``KERNEL_NU`` degrees of freedom.
    """

    trend: Float[np.ndarray, "N 1+q d"]
    whiten: Float[np.ndarray, "N d d"]
    nu: Float[np.ndarray, "N"]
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

    @property
    def distinct_whiten(self) -> Float[np.ndarray, "#N d d"]:
        return self.whiten[:1] if (self.whiten == self.whiten[0]).all() else self.whiten

    def _marginal(self, seen: Bool[np.ndarray, "d"]) -> "TDensities":
        root = np.linalg.inv(self.distinct_whiten)[:, seen]
        centres = self.centres and self.centres._replace(points=self.centres.points[..., seen])
        whiten = whitening(root @ root.mT)
        whiten = np.broadcast_to(whiten, (len(self.nu), *whiten.shape[1:]))
        return TDensities(self.trend[..., seen], whiten, self.nu, centres)

    def log_f(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        """Rows that share a pattern of missing values share its marginal density."""
        d = self.whiten.shape[1]
        missing = np.isnan(rows[:, -d:])
        if not missing.any():
            return self._of_groups(rows, [np.arange(len(rows))])
        n_missing = missing.sum(axis=1)
        centres = len(self.nu) if self.centres is None else self.centres.size.sum()
        fewer = np.minimum(n_missing, d - n_missing)
        example, pattern = pattern_numbers(np.packbits(missing, axis=1))
        each = fewer[example] * (centres + len(self.nu) * fewer[example] ** 2 / 8)
        saved = (np.bincount(pattern) - 1) * each - len(self.nu) * d**3 / 8
        log_f = np.zeros((len(rows), len(self.nu)))
        pending = n_missing < d
        for one in np.flatnonzero(saved > WORTH_A_MARGINAL):
            own = pattern == one
            known = ~np.isnan(rows[example[one]])
            log_f[own] = self._marginal(known[-d:]).log_f(rows[own][:, known])
            pending &= ~own
        # The others go in groups that need matrices of about one size.
        kind = np.ceil(np.log(1 + fewer) / np.log(3)) * np.where(2 * n_missing >= d, -1, 1)
        groups = [np.flatnonzero(pending & (kind == one)) for one in np.unique(kind[pending])]
        return log_f + self._of_groups(rows, groups) if groups else log_f

    def _of_groups(self, rows: Rows, groups: list[np.ndarray]) -> Float[np.ndarray, "n N"]:
        """Each of the ``groups`` of rows is worked on together. Rows in no group get 0."""
        n_classes, d, _ = self.whiten.shape
        pairs, log_f = _Pairs(self), np.zeros((len(rows), n_classes))
        k, (blocks, block, _) = np.sum(~np.isnan(rows[:, -d:]), axis=1), pairs.points.shape
        for group in groups:
            step = rows_at_once(n_classes * d + blocks)
            if k[group].min() < d:
                room = np.minimum(k[group], d - k[group]).max()
                step = min(step, rows_in_cache(blocks * block))
                step = min(step, rows_at_once(1 + blocks * room * (block + room)))
            for some in chunks(len(group), step):
                log_f[group[some]] = pairs.log_f(rows[group[some]])
        return log_f


def _squared(rows: Float[Array, "T N d+2"], shared: tuple[Array, Array]) -> Float[Any, "G B T"]:
    """|z - p|^2 = (z, |z|^2, 1) . (-2 p, 1, |p|^2), which takes one product."""
    points, c = shared
    return matrix_product(points, rows.transpose(1, 2, 0)[c])


def _of_tile(tile: tuple[Array, Array], shared: tuple[Array, Array]) -> Float[Array, "T G"]:
    return log_sums(_squared(tile[0], shared), tile[1])


class _Pairs:
    """Rows against a density's ``points``, which stand in G blocks of the classes ``c``.

    Its ``whiten`` also divides by the root of nu. A kernel is a power of its *base*, which is 1 and
    the squared distance in those units.
    """

    def __init__(self, density: TDensities) -> None:
        self.density, (n_classes, d, _) = density, density.whiten.shape
        if density.centres is None:
            self.points, self.c = np.zeros((n_classes, 1, d)), np.arange(n_classes)
            self.offset, whiten = np.zeros((n_classes, 1)), density.whiten
        else:
            self.points, self.c, padding = density.centres.in_use()
            self.offset, whiten = 1 + padding, density.distinct_whiten
        self.whiten = whiten / np.sqrt(density.nu[: len(whiten), None, None])
        self.white = self.points @ self._by_block(self.whiten).mT

    def _by_block(self, by_class: np.ndarray) -> np.ndarray:
        return by_class if len(by_class) == 1 else by_class[self.c]

    @cached_property
    def _extended(self) -> Float[np.ndarray, "G B d+2"]:
        length = (np.einsum("gbd,gbd->gb", self.white, self.white) + self.offset)[..., None]
        return np.concatenate([-2 * self.white, np.ones_like(length), length], axis=2)

    @cached_property
    def _over_seen(self) -> tuple[Float[np.ndarray, "#N d d"], Float[np.ndarray, "G B d"]]:
        root = np.linalg.inv(self.whiten)
        return root @ root.mT, self.points

    @cached_property
    def _over_missing(self) -> tuple[Float[np.ndarray, "#N d d"], Float[np.ndarray, "G B d"]]:
        return self.whiten.mT @ self.whiten, self.white @ self._by_block(self.whiten)

    def _part(
        self, over: Any, chosen: Bool[np.ndarray, "n d"], rows: Float[np.ndarray, "N n d"]
    ) -> tuple[Float[np.ndarray, "G B n"], Float[np.ndarray, "n #N"]]:
        """u' M^-1 u and half the log determinant of M, for u = row - point on the chosen traits."""
        (matrix, points), (index, real) = over, Padded.of(chosen)
        block = matrix[:, index[:, :, None], index[:, None, :]]
        offsets = np.take_along_axis(rows, index[None], axis=2)[self.c][..., None]
        offsets = (offsets - points.mT[:, index]).transpose(2, 0, 1, 3)
        unpadded = None if real.all() else real.T[:, None, :, None]
        latent = Latent(batch_last(block)[..., None], offsets, unpadded, self.c)
        return latent.explained().mT.copy(), latent.half_log_det()[..., 0].T

    def log_f(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        """It works over the missing traits or over the seen ones, whichever are fewer."""
        (trend, _, nu, centres), d = self.density, self.whiten.shape[1]
        given, traits, seen = split(rows, d)
        residual, k = (traits - given @ trend) * seen, seen.sum(axis=1, keepdims=True)
        power, sums = (KERNEL_NU + k[:, 0]) / 2, None
        if 2 * k.max() <= d:
            base, half_log_det = self._part(self._over_seen, seen, residual)
            base += self.offset[..., None]
        else:
            z, shared = residual @ self.whiten.mT, (self._extended, self.c)
            length = np.einsum("cnd,cnd->cn", z, z)[..., None]
            extended = np.concatenate([z, length, np.ones_like(length)], axis=2).swapaxes(0, 1)
            half_log_det = -np.log(np.linalg.diagonal(self.whiten)).sum(axis=1)
            if centres is not None and seen.all():
                sums = over_pairs(_of_tile, (extended, power), shared, self.offset.size)
            else:
                base = _squared(extended, shared)
            if not seen.all():
                explained, log_volume = self._part(self._over_missing, ~seen, z @ self.whiten)
                base, half_log_det = base - explained, half_log_det + log_volume
        if centres is None:
            return Position(0.0, base[:, 0].T.clip(0), half_log_det, nu, None, k).log_density()
        peak = Position(0.0, np.zeros((len(k), len(self.whiten))), half_log_det, nu[0], None, k)
        sums = log_sums(base, power) if sums is None else sums
        return peak.log_density() + centres.log_means(sums)
