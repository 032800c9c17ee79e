"""The candidates' log f in NumPy: the twins of their JAX kernels.

A fold of a small table is scored in less time than a kernel takes to compile. And on a CPU, LAPACK
factors the matrices of rows with missing values far faster than a kernel can.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._engine import rows_in_cache
from jsetclass.models.data import Padded, Rows, with_constant
from jsetclass.models.ensemble._tiles import FURTHEST, Centres

# Below this, float32's exponential is slow, and soon 0.
LEAST_EXPONENT = -80


def split(
    rows: Rows, d: int
) -> tuple[Float[np.ndarray, "n 1+q"], Float[np.ndarray, "n d"], Bool[np.ndarray, "n d"]]:
    """(1, covariates); the traits, with 0 for a missing value; and which of them are seen."""
    rows = np.clip(rows, -FURTHEST, FURTHEST)
    seen = ~np.isnan(rows[:, -d:])
    return with_constant(rows[:, :-d]), np.where(seen, rows[:, -d:], 0), seen


class Blocks(NamedTuple):
    """The blocks of ``Centres`` that are in use. ``real`` indexes their points, class by class."""

    points: Float[np.ndarray, "G B d"]
    of_class: Int[np.ndarray, "G"]
    real: Int[np.ndarray, "C"]
    size: Int[np.ndarray, "N"]

    @classmethod
    def of(cls, centres: Centres) -> "Blocks":
        block = centres.points.shape[1]
        first, size = np.asarray(centres.first), np.asarray(centres.size)
        used = np.arange(first[-1] - (-size[-1] // block))
        real = np.arange(size.sum()) + np.repeat(first * block - np.cumsum(size) + size, size)
        of_class = np.searchsorted(first, used, "right") - 1
        return cls(np.asarray(centres.points[: len(used)], float), of_class, real, size)

    def about_the_origin(self, trend: Float[np.ndarray, "N 1+q d"]) -> Float[np.ndarray, "C d"]:
        """The real points, each moved by its class's level."""
        points = self.points.reshape(-1, self.points.shape[2])[self.real]
        return points + np.repeat(trend[:, 0], self.size, axis=0)


def log_mean_power(
    base: Float[np.ndarray, "n C"], power: Float[np.ndarray, "n"], size: Int[np.ndarray, "N"]
) -> Float[np.ndarray, "n N"]:
    """log of the mean of base^-power over each class's ``size`` centres. It overwrites the base."""
    starts = np.cumsum(size) - size
    terms = np.log(base, out=base)
    terms *= -power[:, None].astype(base.dtype)
    largest = np.zeros(())
    if terms.min() < LEAST_EXPONENT:
        largest = np.maximum.reduceat(terms, starts, axis=1)
        terms -= np.repeat(largest, size, axis=1)
        np.maximum(terms, LEAST_EXPONENT, out=terms)
    total = np.add.reduceat(np.exp(terms, out=terms), starts, axis=1)
    return np.log(total / size) + largest


def l1_log_f(
    trend: Float[np.ndarray, "N 1+q d"],
    width: Float[np.ndarray, "N d"],
    centres: Centres,
    extra_power: int,
    rows: Rows,
) -> Float[np.ndarray, "n N"]:
    """The classes of L1 kernels share their slopes."""
    blocks = Blocks.of(centres)
    points = blocks.about_the_origin(trend).T.astype(np.float32, order="C")
    scale = np.repeat(1 / width, blocks.size, axis=0).T.astype(np.float32, order="C")
    given, traits, seen = split(rows, width.shape[1])
    residual = (traits - given[:, 1:] @ trend[0, 1:]).astype(np.float32)
    k = seen.sum(axis=1)
    log_f = -(seen @ np.log(width).T)
    step = rows_in_cache(points.shape[1])
    for start in range(0, len(rows), step):
        some = slice(start, start + step)
        base = np.repeat(np.maximum(k[some, None], 1).astype(np.float32), points.shape[1], axis=1)
        for j in np.flatnonzero(seen[some].any(axis=0)):
            own = slice(None) if seen[some, j].all() else seen[some, j]
            term = residual[some][own, j, None] - points[j]
            np.abs(term, out=term)
            term *= scale[j]
            base[own] += term
        log_f[some] += log_mean_power(base, k[some] + extra_power, blocks.size)
    return log_f


def _whitened(
    root: Float[np.ndarray, "n G m m"], values: Float[np.ndarray, "n G m B"]
) -> Float[np.ndarray, "n G B"]:
    """The squared length of root^-1 values, which are overwritten. NumPy has no such solver."""
    for j in range(root.shape[-1]):
        if j:
            values[:, :, j] -= (root[:, :, j, None, :j] @ values[:, :, :j])[:, :, 0]
        values[:, :, j] /= root[:, :, j, j, None]
    return np.einsum("ngmb,ngmb->ngb", values, values)


class TDistances:
    """Squared distances from the centres of t densities, over the traits that each row has.

    The centres stand in G groups of B, and a group has one trend and one scale. Where all classes
    share their scale and their slopes, there is just one group.
    """

    def __init__(
        self,
        trend: Float[np.ndarray, "N 1+q d"],
        whiten: Float[np.ndarray, "N d d"],
        centres: Centres | None,
    ) -> None:
        n_classes, d, _ = whiten.shape
        self.real = None
        self.dtype = np.float64 if centres is None else np.float32
        self.points = np.zeros((n_classes, 1, d))
        self.scale_of: slice | np.ndarray = slice(None)  # each group's place in ``whiten``
        if centres is not None:
            blocks = Blocks.of(centres)
            if (whiten == whiten[0]).all() and (trend[:, 1:] == trend[0, 1:]).all():
                self.points = blocks.about_the_origin(trend)[None]
                trend, whiten = trend[:1] * (np.arange(trend.shape[1]) > 0)[:, None], whiten[:1]
            else:
                self.points, self.scale_of, self.real = blocks.points, blocks.of_class, blocks.real
        self.trend, self.whiten = trend, whiten
        self.white_points = self.points @ whiten[self.scale_of].mT
        length = np.sum(self.white_points**2, axis=2, keepdims=True)
        parts = [-2 * self.white_points, np.ones_like(length), length]
        self.extended_points = np.concatenate(parts, axis=2).mT

    @cached_property
    def _covariance(self) -> Float[np.ndarray, "S d d"]:
        root = np.linalg.inv(self.whiten)
        return root @ root.mT

    @cached_property
    def _precision(self) -> Float[np.ndarray, "S d d"]:
        return self.whiten.mT @ self.whiten

    @cached_property
    def _pulled(self) -> Float[np.ndarray, "G B d"]:
        """The points times the precision."""
        return self.white_points @ self.whiten[self.scale_of]

    def _factors(
        self, matrix: Float[np.ndarray, "S d d"], chosen: Bool[np.ndarray, "n d"]
    ) -> tuple[Float[np.ndarray, "n S m m"], Int[np.ndarray, "n m"], Bool[np.ndarray, "n m"]]:
        """The Cholesky factors over each row's chosen traits, padded; those traits; the padding."""
        index, real = padded = Padded.of(chosen)
        parts = matrix[:, index[:, :, None], index[:, None, :]].swapaxes(0, 1)
        parts = np.where(padded.real_pairs()[:, None], parts, np.eye(index.shape[1]))
        return np.linalg.cholesky(parts), index, real

    def _part(
        self,
        matrix: Float[np.ndarray, "S d d"],
        chosen: Bool[np.ndarray, "n d"],
        rows: Float[np.ndarray, "S n d"],
        points: Float[np.ndarray, "G B d"],
    ) -> tuple[Float[np.ndarray, "n G B"], Float[np.ndarray, "n S"]]:
        """u' M^-1 u and half the log determinant of M, for u = row - point on the chosen traits."""
        root, index, real = self._factors(matrix, chosen)
        of_rows = np.take_along_axis(rows, index[None], axis=2).swapaxes(0, 1)[:, self.scale_of]
        offsets = of_rows[..., None] - points.transpose(2, 0, 1)[index].swapaxes(1, 2)
        if not real.all():
            offsets *= real[:, None, :, None]
        log_root = np.log(np.einsum("nsii->nsi", root)).sum(axis=2)
        return _whitened(root[:, self.scale_of], offsets), log_root

    def __call__(self, rows: Rows) -> tuple[Float[np.ndarray, "n C"], Float[np.ndarray, "n #N"]]:
        """The distances, and by how much the missing traits lower the log of the t's constant.

        It works over the missing traits or over the seen ones, whichever are fewer.
        """
        whiten = self.whiten
        d = whiten.shape[1]
        given, traits, seen = split(rows, d)
        residual = (traits - given @ self.trend) * seen
        if 2 * seen.sum(axis=1).max() <= d:
            squared, log_volume = self._part(self._covariance, seen, residual, self.points)
            log_volume += np.log(np.einsum("sii->si", whiten)).sum(axis=1)
            return self._of_real_centres(squared), log_volume
        z = residual @ whiten.mT
        # |z - p|^2 = (z, |z|^2, 1) . (-2 p, 1, |p|^2), which takes one product.
        length = np.einsum("snd,snd->sn", z, z)[..., None]
        extended = np.concatenate([z, length, np.ones_like(length)], axis=2)[self.scale_of]
        squared = np.empty((len(rows), *self.points.shape[:2]))
        np.matmul(extended, self.extended_points, out=squared.swapaxes(0, 1))
        log_volume = np.zeros((len(rows), 1))
        if not seen.all():
            explained, log_volume = self._part(self._precision, ~seen, z @ whiten, self._pulled)
            squared -= explained
        return self._of_real_centres(squared), log_volume

    def _of_real_centres(self, squared: Float[np.ndarray, "n G B"]) -> Float[np.ndarray, "n C"]:
        found = squared.reshape(len(squared), -1).astype(self.dtype, copy=False)
        found = found if self.real is None else found.take(self.real, axis=1)
        return np.maximum(found, 0, out=found)
