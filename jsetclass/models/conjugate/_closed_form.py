"""The normal family's closed form: a multivariate t, with downdates for leaving rows out.

It is cheap beside the Monte Carlo kernels and is their oracle, so it runs in float64 on the host.
A ``Position`` may also be traced.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jsetclass._arrays import namespace
from jsetclass._engine import rows_in_cache
from jsetclass.models.conjugate._algebra import log_gamma_ratio
from jsetclass.models.conjugate._niw import gram_of
from jsetclass.models.data import Rows, patterns, stacks

MIN_TILE_ROWS = 64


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
        log_f = xp.log1p(at.ratio) * ((v + k) / -2)
        log_f += log_gamma_ratio(v, k) - k / 2 * xp.log(np.pi * (1 + at.leverage)) - at.half_log_det
        return log_f

    def distance(self) -> Distance:
        at = self._with_tails()
        return Distance(at.ratio * at.v / max(at.k, 1), np.asarray(at.k), at.v)

    def in_class(self, c: Int[np.ndarray, "B m"]) -> "Position":
        """From cells (B, m, N) to (B, m, 1): each row in one class."""
        by_class = c + self.ratio.shape[-1] * np.arange(len(c))[:, None]
        by_cell = by_class * c.shape[1] + np.arange(c.shape[1])

        def pick(field: np.ndarray) -> np.ndarray:
            # In memory the rows run fastest, so this is no copy.
            return field.mT.ravel().take(by_class if field.shape[1] == 1 else by_cell)[..., None]

        return Position(
            leverage=pick(self.leverage),
            ratio=pick(self.ratio),
            half_log_det=pick(self.half_log_det),
            v=pick(self.v),
            nu=None if self.nu is None else pick(self.nu),
            k=self.k,
        )

    def _left_by(self, weight: Any) -> tuple[Any, Any]:
        """The shares of kappa and det(scale) that a row leaves, by Sherman & Morrison (1950)."""
        xp = namespace(self)
        tiny = xp.finfo(self.ratio.dtype).eps
        stays = xp.maximum(1 - weight * self.leverage, tiny)
        return stays, xp.maximum(1 - weight * self.ratio * (1 + self.leverage) / stays, tiny)

    def share_left(self) -> Any:
        """Of the determinant of its class's Gram matrix, without each row."""
        stays, share = self._left_by(1.0)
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


class ClosedForm(NamedTuple):
    """The classes' posteriors: the prior's Gram matrix plus the rows', and the df.

    The inverse Cholesky factor of ``gram`` takes w to q + 1 numbers whose squares sum to the row's
    leverage, and d more whose squares sum to r' scale^-1 r. A leading axis B holds the posteriors
    of several folds. With ``nu`` it is a surrogate for the Student-t family.
    """

    origin: Float[np.ndarray, "*B N q+d"]
    gram: Float[np.ndarray, "*B N p p"]
    df: Float[np.ndarray, "*B N"]
    d: int
    nu: Float[np.ndarray, "*B N"] | None = None

    @classmethod
    def around(
        cls,
        centre: Float[np.ndarray, "N q+d"],
        covariance: Float[np.ndarray, "N q+d q+d"],
        df: Float[np.ndarray, "N"],
        d: int,
    ) -> "ClosedForm":
        """As if from ``df`` rows with these moments."""
        gram = np.pad(covariance, ((0, 0), (1, 0), (1, 0)))
        gram[:, 0, 0] = 1
        return cls(centre, df[:, None, None] * gram, df, d)

    def take(self, where: tuple[Any, ...]) -> "ClosedForm":
        """Index the leading axes."""
        nu = None if self.nu is None else self.nu[where]
        return ClosedForm(self.origin[where], self.gram[where], self.df[where], self.d, nu)

    def without(self, c: int, rows: Rows) -> "ClosedForm":
        """Class ``c`` alone, as if these rows of it had never been seen."""
        own = self.take(([c],))
        return own._replace(gram=own.gram - gram_of(rows, own.origin[0]), df=own.df - len(rows))

    def positions(
        self, rows: Rows, fold: Int[np.ndarray, "n"] | None = None
    ) -> Iterator[tuple[Int[np.ndarray, "B m"], Position]]:
        """Tiles of row numbers, each with its positions (B, m, N) in the rows' own ``fold``."""
        if fold is None:
            yield from self.take((None,)).positions(rows, np.zeros(len(rows), np.int8))
            return
        most_rows = max(rows_in_cache(self.gram[0, :, 0].size), MIN_TILE_ROWS)
        for missing, index in patterns(rows):
            seen = np.flatnonzero(~missing)
            for folds, stack, _ in stacks(fold[index], most_rows):
                marginal = _Marginal(self.take((folds,)), seen)
                for start in range(0, stack.shape[1], most_rows):
                    tile = index[stack[:, start : start + most_rows]]
                    yield tile, marginal.position(rows.take(tile, axis=0)[..., seen])

    def log_likelihood(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        log_f = np.empty((len(rows), len(self.df)))
        for tile, at in self.positions(rows):
            log_f[tile] = at.log_density()
        return log_f


class _Marginal:
    """B folds' posteriors, factored over the columns that some rows have."""

    def __init__(self, folds: ClosedForm, seen: Int[np.ndarray, "columns"]) -> None:
        self.first = folds.gram.shape[-1] - folds.d
        w = np.append(0, seen + 1)
        factor = np.linalg.cholesky(folds.gram[..., w[:, None], w])
        diagonal = np.einsum("...ii->...i", factor)
        self.half_log_det = np.log(diagonal[..., self.first :]).sum(axis=-1)[:, None]
        inverse = np.linalg.inv(factor)
        # It takes (1, row) to z. The origin goes into its first column.
        inverse[..., :1] -= inverse[..., 1:] @ folds.origin[..., seen, None]
        self.whiten = inverse
        self.v = (folds.df - folds.d + 1)[:, None]
        self.nu = None if folds.nu is None else folds.nu[:, None]

    def position(self, rows: Float[np.ndarray, "B m columns"]) -> Position:
        n_folds, n_classes, p, _ = self.whiten.shape
        w = np.ones((n_folds, p, rows.shape[1]))
        w[:, 1:] = rows.mT
        z = (self.whiten.reshape(n_folds, n_classes * p, p) @ w).reshape(n_folds, n_classes, p, -1)
        # Without covariates all rows have one leverage, which saves a logarithm for each.
        level = z[:, :, : self.first, : 1 if self.first == 1 else None]
        leverage = np.sum(level**2, axis=2).mT
        residual = z[:, :, self.first :]
        ratio = np.einsum("bnkm,bnkm->bnm", residual, residual).mT
        ratio *= 1 / (1 + leverage)
        return Position(leverage, ratio, self.half_log_det, self.v, self.nu, p - self.first)
