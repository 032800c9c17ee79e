"""Poses a class for ``RowTarget``, in coordinates in which its posterior is round.

Traits are ordered by how often a class has them, and row j of the root is whitened by the rows
that have trait j. For nested gaps that makes the posterior exactly round, even for a trait that a
class never has, and for other gaps nearly so.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass.models.data import patterns
from jsetclass.models.montecarlo import EllipticalDraws, diagonal_powers, padded_length
from jsetclass.models.prior import OneClass
from jsetclass.models.samplers._frames import ClassFrame, class_frame, draws_in
from jsetclass.models.samplers._on_rows import RowBatch, RowProblem, RowTarget, reference_root

# Rows are batched by their number of gaps, since the work grows with its square.
GAP_RANGES = ((0, 0), (1, 2), (3, np.inf))


class RowContext(NamedTuple):
    frame: ClassFrame
    problem: RowProblem


class Pattern(NamedTuple):
    """Whitened rows that share their gaps. They may be fewer than the ``total`` they stand for."""

    gap_axes: Float[np.ndarray, "p gaps"]
    rows: Float[np.ndarray, "m p"]
    total: int


def _batch(parts: list[Pattern], p: int) -> RowBatch:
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
    return RowBatch(vectors, count)


def _batches(parts: list[Pattern], p: int) -> tuple[RowBatch, ...]:
    return tuple(
        _batch([part for part in parts if low <= part.gap_axes.shape[1] <= high], p)
        for low, high in GAP_RANGES
    )


def log_nu_scale(nu: float, n_rows: int, d: int) -> Float[np.ndarray, "2"]:
    """The centre and rough spread of log nu, which a light-tailed class says little about."""
    information = 3 + n_rows * d / (nu + d) * min(1, (d + 2) / (nu + 2)) / 2
    return np.array([np.log(nu), information**-0.5])


def _summed_and_kept(
    one: OneClass, frame: Float[np.ndarray, "p p"]
) -> tuple[Float[np.ndarray, "p p"], list[Pattern]]:
    """In the frame: the Gram matrix of all that can be summed, and the other rows."""
    z = one.filled @ frame.T
    gram = frame @ one.prior_gram @ frame.T
    parts = []
    for missing, index in patterns(~one.seen) if len(z) else ():
        rows = z[index]
        if one.nu is None and not missing.any():
            gram += rows.T @ rows
            continue
        if one.nu is None and len(rows) > one.p:
            # A normal likelihood needs only a pattern's Gram matrix, which p rows can carry.
            rows = np.asarray(np.linalg.qr(rows, mode="r"))
        parts.append(Pattern(np.linalg.qr(frame[:, -one.d :][:, missing])[0], rows, len(index)))
    return gram, parts


class RowProblems:
    default_warmup = 200

    def __init__(self, classes: list[OneClass]) -> None:
        self.classes = classes
        self.target = RowTarget(classes[0].d, classes[0].p, classes[0].nu is not None)

    def problem(self, c: int, left_out: Int[np.ndarray, "rows"]) -> tuple[RowProblem, RowContext]:
        one = self.classes[c].without(left_out)
        d = one.d
        frame = class_frame(one)
        by_trait = [one.rough_gram(one.seen[:, j]) for j in one.order]
        basis = np.linalg.inv(np.linalg.cholesky(frame.matrix @ by_trait @ frame.matrix.T))
        spread = diagonal_powers(one.prior_df, d) + one.seen.sum(axis=0)[one.order]
        gram, parts = _summed_and_kept(one, frame.matrix)
        problem = RowProblem(
            basis=basis,
            spread=spread,
            powers=diagonal_powers(one.df, d),
            gram=gram,
            pull=reference_root(basis, spread, np) @ gram,
            log_nu=log_nu_scale(one.nu or 1.0, len(one.numbers), d),
            by_traits=np.bincount(one.seen.sum(axis=1), minlength=d + 1).astype(float),
            batches=_batches(parts, one.p),
        )
        return problem, RowContext(frame, problem)

    def draws(
        self, theta: Float[np.ndarray, "problems L dimension"], context: list[RowContext]
    ) -> EllipticalDraws:
        root = np.empty((*theta.shape[:2], self.target.d, self.target.p), theta.dtype)
        nu = np.empty(theta.shape[:2], theta.dtype)
        for c, (_, problem) in enumerate(context):
            change, _, nu[c] = self.target.unpack(theta[c], problem, np)
            # All draws at once, as one matrix product for each row of the root.
            change = (change.swapaxes(0, 1) @ problem.basis).swapaxes(0, 1)
            root[c] = reference_root(problem.basis, problem.spread, np) + change
        frames = [frame for frame, _ in context]
        return draws_in(frames, root, nu if self.target.heavy else None)
