"""L conjugate posteriors, and the log density of rows that have been placed in them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jsetclass.models.completions._gaps import Observed, Roots
from jsetclass.models.completions._student_weight import student_log_density
from jsetclass.models.conjugate import Position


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
