"""One class's completions, and each one's closed-form density."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jsetclass.models.completions._gaps import Observed, Roots, tiles
from jsetclass.models.completions._student_weight import student_log_density, with_drawn_weight
from jsetclass.models.predictive import Position
from jsetclass.models.rows import Rows, pattern_numbers, with_constant


def root_of(gram: Float[np.ndarray, "*L p p"]) -> Float[np.ndarray, "*L p p"]:
    return np.linalg.inv(np.linalg.cholesky(gram))


@cache
def _uniforms(count: int, d: int) -> Float[np.ndarray, "2+d count"]:
    """The same for every row, so that a row's answer does not depend on the others."""
    return np.random.default_rng(0).random((count, 2 + d)).T


class _Scales(NamedTuple):
    """L conjugate posteriors, each a multivariate t with v degrees of freedom."""

    roots: Roots
    half_log_det: Float[np.ndarray, "L"]
    v: float
    nu: Float[np.ndarray, "L"] | None

    @classmethod
    def of(cls, root: np.ndarray, first: int, v: float, nu: np.ndarray | None) -> "_Scales":
        half_log_det = -np.log(np.einsum("lii->li", root)[:, first:]).sum(axis=1)
        return cls(Roots(root, root.shape[-1] - first), half_log_det, v, nu)

    def position(self, seen: Observed) -> Position:
        return Position(
            leverage=seen.leverage,
            ratio=seen.distance / (1 + seen.leverage),
            half_log_det=self.half_log_det + seen.half_log_det,
            v=np.asarray(self.v),
            nu=self.nu,
            k=self.roots.p - self.roots.first - seen.k,
        )


def _log_density(at: Position) -> Float[np.ndarray, "m L"]:
    if not at.k:
        return np.zeros(at.ratio.shape)
    return at.log_density() if at.nu is None else student_log_density(at)


class Completions(NamedTuple):
    """For each completion, the inverse Cholesky factor of the class's posterior Gram matrix.

    That is over the traits that the class ``has``. The others keep their prior given those, and are
    never completed. A class whose rows need no completing has one root.
    """

    origin: Float[np.ndarray, "q+d"]
    has: Bool[np.ndarray, "d"]
    root: Float[np.ndarray, "L s s"]
    log_weight: Float[np.ndarray, "L"]
    df: float
    nu: Float[np.ndarray, "L"] | None
    prior_gram: Float[np.ndarray, "p p"]
    prior_df: float

    @property
    def first(self) -> int:
        return len(self.prior_gram) - len(self.has)

    @property
    def columns(self) -> Bool[np.ndarray, "p"]:
        return np.append(np.ones(self.first, bool), self.has)

    def is_exact(self, rows: Rows) -> Bool[np.ndarray, "n"]:
        """Where one term is the whole answer."""
        seen = ~np.isnan(rows[:, self.first - 1 :])
        if len(self.root) > 1:
            return ~seen.any(axis=1)
        return seen[:, self.has].all(axis=1) | ~seen[:, ~self.has].any(axis=1)

    def log_terms(
        self, rows: Rows, count: int, own_weight: Float[np.ndarray, "n #L"] | None = None
    ) -> Iterator[tuple[Int[np.ndarray, "m"], Float[np.ndarray, "m count"]]]:
        """Tiles of rows, with their log density under each of the first ``count`` completions.

        With ``own_weight``, the rows are the class's own, and each is first taken out of it.
        """
        d = len(self.has)
        nu = None if self.nu is None else self.nu[:count]
        scales = _Scales.of(self.root[:count], self.first, self.df - d + 1, nu)
        w = with_constant(rows - self.origin)
        missing = np.isnan(w)
        w[missing] = 0
        columns = self.columns
        has_more = ~missing[:, ~columns].all(axis=1)

        plain = np.flatnonzero(~has_more)
        for tile, gaps in tiles(missing[plain][:, columns], count):
            index = plain[tile]
            at = scales.position(Observed(scales.roots, w[index][:, columns], gaps))
            if own_weight is not None:
                at = at.without_itself(own_weight[index, :count])
            yield index, _log_density(at)
        if has_more.any():
            more = np.flatnonzero(has_more)
            beyond = _Beyond(self, scales, count)
            for tile, gaps in tiles(missing[more][:, columns], count):
                index = more[tile]
                yield index, beyond.log_terms(w[index], missing[index], gaps)

    def influence(self, rows: Rows, weight: Float[np.ndarray, "n #L"]) -> Float[np.ndarray, "n"]:
        """The largest share of the Gram matrix, in any direction, that each own row makes up."""
        count = min(len(self.root), 16)
        roots = Roots(self.root[:count], int(self.has.sum()))
        w = with_constant(rows - self.origin)[:, self.columns]
        share = np.empty(len(rows))
        for index, gaps in tiles(np.isnan(w), count):
            seen = Observed(roots, np.nan_to_num(w[index]), gaps)
            share[index] = np.mean(weight[index, :count] * (seen.leverage + seen.distance), axis=1)
        return share


class _Beyond:
    """Rows with traits that the class never had. Those follow the prior, given the class's traits.

    That law is wide, so it is enough to draw the row's weight and its gaps among the class's
    traits once for each term.
    """

    def __init__(self, completions: Completions, scales: _Scales, count: int) -> None:
        self.scales = scales
        self.columns = completions.columns
        self.count = count
        self.uniforms = _uniforms(count, len(completions.has))
        order = np.argsort(~self.columns, kind="stable")
        factor = np.linalg.cholesky(completions.prior_gram[np.ix_(order, order)])
        s = self.columns.sum()
        self.whiten = np.linalg.inv(factor[:s, :s]).T
        self.slopes = factor[s:, :s].T
        self.scale = factor[s:, s:] @ factor[s:, s:].T
        self.v = np.asarray(completions.prior_df - len(self.scale) + 1)

    def log_terms(
        self, w: Float[np.ndarray, "m p"], missing: np.ndarray, gaps: Int[np.ndarray, "m k"]
    ) -> Float[np.ndarray, "m count"]:
        seen = Observed(self.scales.roots, w[:, self.columns], gaps)
        at = self.scales.position(seen)
        if at.nu is None:
            log_f, weight = _log_density(at), np.ones((len(w), 1))
        else:
            log_f, weight = with_drawn_weight(at, self.uniforms[0])
        filled = np.repeat(w[:, None, self.columns], self.count if seen.k else 1, axis=1)
        if seen.k:
            chi_squared = special.chdtri(at.v + at.k, self.uniforms[1])
            spread = np.sqrt((1 / weight + seen.leverage + seen.distance) / chi_squared)
            noise = special.ndtri(self.uniforms[2 : 2 + seen.k, None]) * spread
            filled[np.arange(len(w)), :, gaps.T] = seen.drawn(noise)
        rest = ~self.columns
        return log_f + self._given(filled, w[:, rest], missing[:, rest], weight)

    def _given(
        self,
        filled: Float[np.ndarray, "m #L s"],
        rest: Float[np.ndarray, "m t"],
        missing: Bool[np.ndarray, "m t"],
        weight: Float[np.ndarray, "m #L"],
    ) -> Float[np.ndarray, "m #L"]:
        """The prior's log density of the ``rest`` of each row."""
        example, pattern = pattern_numbers(missing)
        seen = ~missing[example]
        both = seen[:, :, None] & seen[:, None, :]
        root = root_of(np.where(both, self.scale, np.eye(len(self.scale))))
        half_log_det = -np.log(np.einsum("pii->pi", root)).sum(axis=1, keepdims=True)

        z = filled @ self.whiten
        residual = (rest[:, None] - z @ self.slopes) @ (root * both).mT[pattern]
        leverage = np.einsum("mlj,mlj->ml", z, z) + 1 / weight - 1
        ratio = np.einsum("mlj,mlj->ml", residual, residual) / (1 + leverage)
        k = np.sum(~missing, axis=1, keepdims=True)
        return Position(leverage, ratio, half_log_det[pattern], self.v, None, k).log_density()
