"""Poses a class for ``RowTarget``, in coordinates in which its posterior is round.

Traits are ordered by how often a class has them, and row j of the root is whitened by the rows
that have trait j. For nested gaps that makes the posterior exactly round, even for a trait that a
class never has, and for other gaps nearly so.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass.models.predictive import EllipticalDraws
from jsetclass.models.prior import Pilot, prior_gram
from jsetclass.models.rows import Rows, patterns
from jsetclass.models.samplers._batching import padded_length
from jsetclass.models.samplers._on_rows import Batch, Problem, RowTarget, reference_root
from jsetclass.models.samplers._on_statistics import diagonal_powers, frame_of

# Rows are batched by their number of gaps, since the work grows with its square.
GAP_RANGES = ((0, 0), (1, 2), (3, np.inf))


class Context(NamedTuple):
    centre: Float[np.ndarray, "q+d"]
    whiten: Float[np.ndarray, "q+d q+d"]
    df: float
    problem: Problem


class Pattern(NamedTuple):
    """Whitened rows that share their gaps. They may be fewer than the ``total`` they stand for."""

    gap_axes: Float[np.ndarray, "p gaps"]
    rows: Float[np.ndarray, "m p"]
    total: int


def _batch(parts: list[Pattern], p: int) -> Batch:
    gaps = max((part.gap_axes.shape[1] for part in parts), default=0)
    length = padded_length(sum(len(part.rows) for part in parts))
    vectors = np.zeros((1 + gaps, p, length))
    count = np.zeros(length)
    start = 0
    for axes, rows, total in parts:
        own = slice(start, start + len(rows))
        vectors[0, :, own] = (rows - rows @ axes @ axes.T).T
        vectors[1 : 1 + axes.shape[1], :, own] = axes.T[:, :, None]
        count[own] = total / len(rows)
        start = own.stop
    return Batch(vectors, count)


def _batches(parts: list[Pattern], p: int) -> tuple[Batch, ...]:
    return tuple(
        _batch([part for part in parts if low <= part.gap_axes.shape[1] <= high], p)
        for low, high in GAP_RANGES
    )


def _log_nu_scale(nu: float, n_rows: int, d: int) -> Float[np.ndarray, "2"]:
    """The centre and rough spread of log nu, which a light-tailed class says little about."""
    information = 3 + n_rows * d / (nu + d) * min(1, (d + 2) / (nu + 2)) / 2
    return np.array([np.log(nu), information**-0.5])


class RowProblems:
    default_warmup = 200

    def __init__(
        self, pilot: Pilot, rows: Rows, members: list[np.ndarray], d: int, heavy: bool
    ) -> None:
        self.pilot = pilot
        self.rows = rows
        self.members = members
        self.prior_gram = prior_gram(pilot.prior, pilot.moments.origin)
        self.target = RowTarget(d, rows.shape[1] + 1, heavy)

    def problem(self, c: int, left_out: Int[np.ndarray, "rows"]) -> tuple[Problem, Context]:
        d = self.target.d
        own = np.setdiff1d(self.members[c], left_out)
        own = own[~np.isnan(self.rows[own, -d:]).all(axis=1)]
        seen = ~np.isnan(self.rows[own, -d:])
        traits = np.argsort(-seen.sum(axis=0), kind="stable")
        prior_df = np.broadcast_to(self.pilot.prior.df, len(self.members))[c]
        df = prior_df + len(own)

        offset, whiten = self._whitening(self._expected_gram(c, own), traits, df)
        frame = np.block([[np.eye(1, self.target.p)], [-(whiten @ offset)[:, None], whiten]])
        by_trait = [frame @ self._expected_gram(c, own[seen[:, j]]) @ frame.T for j in traits]
        basis = np.linalg.inv(np.linalg.cholesky(by_trait))
        spread = diagonal_powers(prior_df, d) + seen.sum(axis=0)[traits]
        gram, parts = self._summed_and_kept(c, own, frame)
        problem = Problem(
            basis=basis,
            spread=spread,
            powers=diagonal_powers(df, d),
            gram=gram,
            pull=reference_root(basis, spread, np) @ gram,
            log_nu=_log_nu_scale(self.pilot.nu[c] if self.target.heavy else 1.0, len(own), d),
            by_traits=np.bincount(seen.sum(axis=1), minlength=d + 1).astype(float),
            batches=_batches(parts, self.target.p),
        )
        return problem, Context(self.pilot.moments.origin[c] + offset, whiten, df, problem)

    def _expected_gram(self, c: int, among: Int[np.ndarray, "rows"]) -> Float[np.ndarray, "p p"]:
        """The prior's Gram matrix plus these rows', as the pilot fills and weighs them."""
        w = self.pilot.filled[among]
        gap_gram = self.pilot.gap_gram[c] / len(self.members[c])
        return (
            self.prior_gram[c] + w.T @ (w * self.pilot.weight[among, None]) + gap_gram * len(among)
        )

    def _whitening(
        self, gram: Float[np.ndarray, "p p"], traits: Int[np.ndarray, "d"], df: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """``frame_of``, made triangular in the order ``traits``."""
        first = self.target.p - self.target.d
        order = np.append(np.arange(first), first + traits)
        offset, whiten = frame_of(gram[np.ix_(order, order)], np.asarray(df))
        restore = np.argsort(order[1:])
        return offset[restore], whiten[:, restore]

    def _summed_and_kept(
        self, c: int, own: Int[np.ndarray, "rows"], frame: Float[np.ndarray, "p p"]
    ) -> tuple[Float[np.ndarray, "p p"], list[Pattern]]:
        """In the frame: the Gram matrix of all that can be summed, and the other rows."""
        d = self.target.d
        z = self.pilot.filled[own] @ frame.T
        gram = frame @ self.prior_gram[c] @ frame.T
        parts = []
        for missing, index in patterns(self.rows[own, -d:]) if len(own) else ():
            rows = z[index]
            if not self.target.heavy and not missing.any():
                gram += rows.T @ rows
                continue
            if not self.target.heavy and len(rows) > self.target.p:
                # A normal likelihood needs only a pattern's Gram matrix, which p rows can carry.
                rows = np.asarray(np.linalg.qr(rows, mode="r"))
            parts.append(Pattern(np.linalg.qr(frame[:, -d:][:, missing])[0], rows, len(index)))
        return gram, parts

    def draws(
        self, theta: Float[np.ndarray, "problems L dimension"], context: list[Context]
    ) -> EllipticalDraws:
        d = self.target.d
        parts = []
        for values, (centre, whiten, df, problem) in zip(theta, context, strict=True):
            change, _, nu = self.target.unpack(values, problem, np)
            # All draws at once, as one matrix product for each row of the root.
            change = (change.swapaxes(0, 1) @ problem.basis).swapaxes(0, 1)
            root = reference_root(problem.basis, problem.spread, np) + change
            log_det = np.log(np.einsum("lii->li", root[..., -d:])).sum(axis=1)
            log_det += np.linalg.slogdet(whiten[-d:, -d:])[1]
            parts.append(
                (centre, whiten, df, *(x.astype(theta.dtype) for x in (root, log_det, nu)))
            )
        centre, whiten, weight, root, log_det, nu = map(np.stack, zip(*parts, strict=True))
        return EllipticalDraws(
            centre, whiten, weight, root, log_det, nu if self.target.heavy else None
        )
