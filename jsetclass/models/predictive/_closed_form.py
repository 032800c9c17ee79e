"""The normal family's closed form: a multivariate t, with downdates for leaving rows out.

It is cheap beside the Monte Carlo kernels and is their oracle, so it runs in float64 on the host.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jsetclass.models.prior import gram_of
from jsetclass.models.rows import Rows, patterns

CHUNK = 2**14


class Position(NamedTuple):
    """Where rows lie in each class, over the traits that they have."""

    leverage: Float[np.ndarray, "n N"]
    distance: Float[np.ndarray, "n N"]
    half_log_det: Float[np.ndarray, "n N"]  # of the scale
    seen: Int[np.ndarray, "n 1"]  # the number of traits


class ClosedForm(NamedTuple):
    """Posteriors, one for each class or fold: the prior's Gram matrix plus the rows', and the df.

    The inverse Cholesky factor of ``gram`` takes w to q + 1 numbers whose squares sum to the row's
    leverage h, and d more whose squares sum to its distance r' scale^-1 r from the class's mean.
    """

    origin: Float[np.ndarray, "N q+d"]
    gram: Float[np.ndarray, "N p p"]
    df: Float[np.ndarray, "N"]
    d: int

    def take(self, classes: list[int] | np.ndarray) -> "ClosedForm":
        return ClosedForm(self.origin[classes], self.gram[classes], self.df[classes], self.d)

    def without(self, c: int, rows: Rows) -> "ClosedForm":
        """Class ``c`` alone, as if these rows of it had never been seen."""
        own = self.take([c])
        return own._replace(gram=own.gram - gram_of(rows, own.origin[0]), df=own.df - len(rows))

    def _position(self, rows: Rows) -> Position:
        leverage, distance, half_log_det = np.empty((3, len(rows), len(self.df)))
        first = self.gram.shape[-1] - self.d
        for missing, index in patterns(rows):
            seen = np.flatnonzero(np.append(True, ~missing))
            factor = np.linalg.cholesky(self.gram[:, seen[:, None], seen])
            half_log_det[index] = np.log(np.diagonal(factor, axis1=1, axis2=2)[:, first:]).sum(
                axis=1
            )
            part = rows[index][:, ~missing].T
            for c, inverse in enumerate(np.linalg.inv(factor)):
                squares = (
                    inverse[:, :1] + inverse[:, 1:] @ (part - self.origin[c, ~missing, None])
                ) ** 2
                leverage[index, c] = squares[:first].sum(0)
                distance[index, c] = squares[first:].sum(0)
        n_seen = self.d - np.isnan(rows).sum(axis=1, keepdims=True)
        return Position(leverage, distance, half_log_det, n_seen)

    def log_likelihood(
        self, rows: Rows, own: Int[np.ndarray, "n"] | None = None
    ) -> Float[np.ndarray, "n N"]:
        """The multivariate t, with v = df - d + 1 degrees of freedom, over each row's k traits.

            f = Gamma((v + k)/2) / Gamma(v/2) / sqrt(pi^k det(scale) (1 + h)^k)
                * (1 + distance / (1 + h))^(-(v + k)/2)

        With ``own``, each row is first taken out of that class; it must have all its traits.
        """
        log_f = np.empty((len(rows), len(self.df)))
        for start in range(0, len(rows), CHUNK):
            part = slice(start, start + CHUNK)
            log_f[part] = self._log_likelihood(rows[part], None if own is None else own[part])
        return log_f

    def _log_likelihood(
        self, rows: Rows, own: Int[np.ndarray, "n"] | None
    ) -> Float[np.ndarray, "n N"]:
        leverage, distance, half_log_det, seen = self._position(rows)
        df = self.df - self.d + 1
        traits = np.arange(self.d + 1)[:, None]
        constant = (
            special.gammaln((df + traits) / 2)
            - special.gammaln(df / 2)
            - traits / 2 * np.log(np.pi)
        )
        log_f = constant[seen[:, 0]] - half_log_det - seen / 2 * np.log1p(leverage)
        log_f -= (df + seen) / 2 * np.log1p(distance / (1 + leverage))
        if own is not None:
            cell = (np.arange(len(rows)), own)
            df = self.df[own]
            tiny = np.finfo(float).eps
            stays = np.maximum(1 - leverage[cell], tiny)
            log_f[cell] = (
                special.gammaln(df / 2)
                - special.gammaln((df - self.d) / 2)
                + self.d / 2 * np.log(stays / np.pi)
                - half_log_det[cell]
                + (df - 1) / 2 * np.log(np.maximum(1 - distance[cell] / stays, tiny))
            )
        return log_f

    def outlier_p_values(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        """The chance that a new row of each class lies further out, by an F test."""
        leverage, distance, _, seen = self._position(rows)
        tail = special.betainc(
            (self.df - self.d + 1) / 2, seen / 2, 1 / (1 + distance / (1 + leverage))
        )
        return np.where(seen > 0, tail, 1.0)
