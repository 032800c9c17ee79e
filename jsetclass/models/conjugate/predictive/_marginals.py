"""Incomplete rows in L conjugate posteriors at once, which are the last axis of every array."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._engine import rows_in_cache
from jsetclass.models.conjugate._closed_form import Position
from jsetclass.models.conjugate.predictive._student_weight import student_log_density
from jsetclass.models.data import pattern_numbers


class Roots:
    """Each root takes w to numbers whose squares sum to a leverage, and then ``d`` residuals."""

    def __init__(self, root: Float[np.ndarray, "L r p"], d: int) -> None:
        self.root = root
        self.count, r, self.p = root.shape
        self.first = r - d
        self.by_column = np.ascontiguousarray(root.T)

    @cached_property
    def precision(self) -> Float[np.ndarray, "p p L"]:
        """The matrix of the squared distance."""
        residual = self.root[:, self.first :]
        return np.ascontiguousarray((residual.mT @ residual).T)


def tiles(
    missing: Bool[np.ndarray, "n p"], lanes: int
) -> Iterator[tuple[Int[np.ndarray, "m"], Int[np.ndarray, "m k"]]]:
    """Rows that lack equally many traits, a few at a time, and the columns that they lack."""
    counts = missing.sum(axis=1)
    step = rows_in_cache(lanes * missing.shape[1])
    for k in np.unique(counts):
        alike = np.flatnonzero(counts == k)
        if k and len(alike) > step:
            alike = alike[np.argsort(pattern_numbers(missing[alike])[1], kind="stable")]
        latent = np.nonzero(missing[alike])[1].reshape(len(alike), k)
        for start in range(0, len(alike), step):
            yield alike[start : start + step], latent[start : start + step]


class Removed(NamedTuple):
    """Rows as each root has counted them."""

    w: Float[np.ndarray, "m p L"]
    weight: Float[np.ndarray, "m #L"]


class Observed:
    """What the roots make of the traits that some rows have. ``w`` holds 0 in its ``latent``.

    With P the precision, C C' its block on a row's missing values and b = C^-1 (P w) on them,
    integrating the missing values out takes |b|^2 off the squared distance and adds log det C to
    half the scale's.

    A row may differ from root to root. It may first be ``removed`` from them, if it has missing
    values. Where ``w`` is a residual, with no covariates left in it, the ``leverage`` is given.
    """

    def __init__(
        self,
        roots: Roots,
        w: Float[np.ndarray, "m p"] | Float[np.ndarray, "m p L"],
        latent: Int[np.ndarray, "m k"],
        removed: Removed | None = None,
        leverage: Float[np.ndarray, "m L"] | None = None,
    ) -> None:
        m, self.k = latent.shape
        z = _times(w, roots.by_column)
        self.leverage = _squares(z[:, : roots.first]) if leverage is None else leverage
        self.distance = _squares(z[:, roots.first :])
        self.half_log_det: Float[np.ndarray, "m L"] | float = 0.0
        if not self.k:
            return
        example, pattern = (np.arange(m), np.arange(m)) if removed else pattern_numbers(latent)
        self.pattern: Int[np.ndarray, "m"] = pattern
        blocks = roots.precision[latent[example, :, None], latent[example, None, :]]
        blocks = blocks.transpose(1, 2, 0, 3)
        self.b = _times(w, roots.precision)[np.arange(m), latent.T]
        if removed:
            blocks += self._remove(roots, removed, z[:, roots.first :], latent)
        self.factor = lower_factors(blocks)
        for j in range(self.k):
            column = self.factor[j:, j][:, self.pattern]
            self.b[j] /= column[0]
            self.b[j + 1 :] -= column[1:] * self.b[j]
        self.distance = np.maximum(self.distance - _squares(self.b.swapaxes(0, 1)), 0)
        self.half_log_det += np.log(np.einsum("jjpl->jpl", self.factor)).sum(axis=0)[self.pattern]

    def _remove(
        self,
        roots: Roots,
        removed: Removed,
        residual: Float[np.ndarray, "m d L"],
        latent: Int[np.ndarray, "m k"],
    ) -> Float[np.ndarray, "k k m L"]:
        """Without a row of residual r, residuals move along r, and precision is added along it.

        This is ``Position.without_itself``, for a row that is then tried at other values. It
        returns what the blocks of the precision gain.
        """
        tiny = np.finfo(float).eps
        own = _times(removed.w, roots.by_column[:, roots.first :])
        stays = np.maximum(1 - removed.weight * self.leverage, tiny)
        share = np.maximum(1 - removed.weight * _squares(own) / stays, tiny)
        move = removed.weight * self.leverage / stays
        gain = removed.weight / (stays * share)
        residual = residual + move[:, None] * own
        along = np.einsum("mjl,mjl->ml", residual, own)
        pull = _times(removed.w, roots.precision)[np.arange(len(latent)), latent.T]

        self.leverage = self.leverage / stays
        self.distance = _squares(residual) + gain * along**2
        self.half_log_det = np.log(share) / 2
        self.b += (move + gain * along) * pull
        return gain * pull[:, None] * pull

    def drawn(self, noise: Float[np.ndarray, "k m L"]) -> Float[np.ndarray, "k m L"]:
        """The imputed values, C'^-1 (noise - b). Standard normal noise gives a conditional draw."""
        values = noise - self.b
        for j in reversed(range(self.k)):
            row = self.factor[j, : j + 1][:, self.pattern]
            values[j] /= row[j]
            values[:j] -= row[:j] * values[j]
        return values


def _times(w: np.ndarray, matrix: Float[np.ndarray, "p r #L"]) -> Float[np.ndarray, "m r L"]:
    if w.ndim == 2:
        return (w @ matrix.reshape(len(matrix), -1)).reshape(len(w), *matrix.shape[1:])
    by_root = [np.ascontiguousarray(np.moveaxis(x, -1, 0)) for x in (w, matrix)]
    return np.moveaxis(np.matmul(*by_root), 0, -1)


def lower_factors(matrix: Float[np.ndarray, "r k *many"]) -> Float[np.ndarray, "r k *many"]:
    """Cholesky's, in the lower triangle. For so many small matrices this is quicker than LAPACK.

    Any rows beyond the first k are solved by the factor of those.
    """
    factor = matrix.copy()
    for j in range(factor.shape[1]):
        if j:
            factor[j:, j] -= np.einsum("ik...,k...->i...", factor[j:, :j], factor[j, :j])
        factor[j:, j] /= np.sqrt(factor[j, j])
    return factor


def _squares(z: Float[np.ndarray, "m j L"]) -> Float[np.ndarray, "m L"]:
    return np.einsum("mjl,mjl->ml", z, z)


def root_of(gram: Float[np.ndarray, "*L p p"]) -> Float[np.ndarray, "*L p p"]:
    return np.linalg.inv(np.linalg.cholesky(gram))


class Scales(NamedTuple):
    """Each is a multivariate t with v degrees of freedom."""

    roots: Roots
    half_log_det: Float[np.ndarray, "L"]
    v: float
    nu: Float[np.ndarray, "L"] | None

    @classmethod
    def of(cls, root: np.ndarray, first: int, v: float, nu: np.ndarray | None) -> "Scales":
        half_log_det = -np.log(np.einsum("lii->li", root)[:, first:]).sum(axis=1)
        return cls(Roots(root, root.shape[-1] - first), half_log_det, v, nu)

    def over(self, columns: Bool[np.ndarray, "p"]) -> "Scales":
        """With the other columns, which are traits, integrated out."""
        factor = np.linalg.inv(self.roots.root)[:, columns]
        return Scales.of(root_of(factor @ factor.mT), self.roots.first, self.v, self.nu)

    def position(self, seen: Observed) -> Position:
        return Position(
            leverage=seen.leverage,
            ratio=seen.distance / (1 + seen.leverage),
            half_log_det=self.half_log_det + seen.half_log_det,
            v=np.asarray(self.v),
            nu=self.nu,
            k=self.roots.p - self.roots.first - seen.k,
        )

    def marginals(self) -> tuple[Float[np.ndarray, "p"], Float[np.ndarray, "p"]]:
        """Roughly where each trait lies, and its sd."""
        factor = np.linalg.inv(self.roots.root[0])
        first = self.roots.first
        sd = np.sqrt(np.sum(factor[:, first:] ** 2, axis=1) / self.v)
        return factor[:, 0] / factor[0, 0] * bool(first), np.where(sd > 0, sd, 1)


def log_density(at: Position) -> Float[np.ndarray, "m L"]:
    if not at.k:
        return np.zeros(at.ratio.shape)
    return at.log_density() if at.nu is None else student_log_density(at)
