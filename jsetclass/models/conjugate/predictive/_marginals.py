"""Incomplete rows in L conjugate posteriors at once, which are the last axis of every array."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._engine import chunks, rows_in_cache
from jsetclass.models._algebra import whitening
from jsetclass.models._latent import Latent
from jsetclass.models._small_matrices import squares
from jsetclass.models.conjugate._posteriors import Position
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
    def inverse(self) -> Float[np.ndarray, "L p p"]:
        return np.linalg.inv(self.root)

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
        for some in chunks(len(alike), step):
            yield alike[some], latent[some]


class Observed:
    """What the roots make of the traits that some rows have. ``w`` holds 0 in its ``latent``.

    A row may differ from root to root. Where ``w`` is a residual, with no covariates left in it,
    the ``leverage`` is given.
    """

    def __init__(
        self,
        roots: Roots,
        w: Float[np.ndarray, "m p"] | Float[np.ndarray, "m p L"],
        latent: Int[np.ndarray, "m k"],
        leverage: Float[np.ndarray, "m L"] | None = None,
    ) -> None:
        m, self.k = latent.shape
        z = _times(w, roots.by_column).swapaxes(0, 1)
        self.leverage = squares(z[: roots.first]) if leverage is None else leverage
        self.distance = squares(z[roots.first :])
        self.half_log_det: Float[np.ndarray, "m L"] | float = 0.0
        if not self.k:
            return
        example, pattern = pattern_numbers(latent)
        columns = latent[example].T
        pull = _times(w, roots.precision)[np.arange(m), latent.T]
        self.latent = Latent(roots.precision[columns[:, None], columns], pull, pattern=pattern)
        self.distance = np.maximum(self.distance - self.latent.explained(), 0)
        self.half_log_det = self.latent.half_log_det()[pattern]


def _times(w: np.ndarray, matrix: Float[np.ndarray, "p r #L"]) -> Float[np.ndarray, "m r L"]:
    if w.ndim == 2:
        return (w @ matrix.reshape(len(matrix), -1)).reshape(len(w), *matrix.shape[1:])
    by_root = [np.ascontiguousarray(np.moveaxis(x, -1, 0)) for x in (w, matrix)]
    return np.moveaxis(np.matmul(*by_root), 0, -1)


class Scales(NamedTuple):
    """Each is a multivariate t with v degrees of freedom."""

    roots: Roots
    half_log_det: Float[np.ndarray, "L"]
    v: Any  # a number, or one for each root
    nu: Float[np.ndarray, "L"] | None

    @classmethod
    def of(cls, root: np.ndarray, first: int, v: Any, nu: np.ndarray | None) -> "Scales":
        half_log_det = -np.log(np.einsum("lii->li", root)[:, first:]).sum(axis=1)
        return cls(Roots(root, root.shape[-1] - first), half_log_det, v, nu)

    def over(self, columns: Bool[np.ndarray, "p"]) -> "Scales":
        """With the other columns, which are traits, integrated out."""
        factor = self.roots.inverse[:, columns]
        return Scales.of(whitening(factor @ factor.mT), self.roots.first, self.v, self.nu)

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
        sd = np.sqrt(np.sum(factor[:, first:] ** 2, axis=1) / np.ravel(self.v)[0])
        return factor[:, 0] / factor[0, 0] * bool(first), np.where(sd > 0, sd, 1)


def log_density(at: Position) -> Float[np.ndarray, "m L"]:
    if not at.k:
        return np.zeros(at.ratio.shape)
    return at.log_density() if at.nu is None else student_log_density(at)
