"""NUTS where rows cannot be summed: the normal with missing values, and the Student-t.

A draw is a root R (d, p), triangular in its last d columns, that takes a whitened row w to a
standard residual R w. A missing trait is integrated out exactly: the residual is projected off the
direction in which that trait would move it.

Traits are ordered by how often a class has them, and row j of the root is whitened by the rows
that have trait j. For a monotone pattern of missing values that makes the posterior exactly round,
even for a trait that a class never has, and for other patterns nearly so.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Key

from jsetclass._arrays import Array
from jsetclass._engine import einsum, matmul, padded_length
from jsetclass.models.augmented._em import NU_RATE, NU_SHAPE
from jsetclass.models.augmented._one_class import ClassFrame, OneClass, class_frame, draws_in
from jsetclass.models.data import patterns
from jsetclass.models.draws import EllipticalDraws, student_constant
from jsetclass.models.montecarlo import diagonal_powers, diagonal_unit, off_diagonal

# Rows are batched by their number of missing values, since the work grows with its square.
MISSING_RANGES = ((0, 0), (1, 2), (3, np.inf))


class RowBatch(NamedTuple):
    # Each row, then the direction of each of its missing values.
    vectors: Float[Array, "1+missing p n"]
    weight: Float[Array, "n"]  # how many rows each stands for; 0 for padding


class RowProblem(NamedTuple):
    basis: Float[Array, "d p p"]  # row j of R is b[j] @ basis[j]
    spread: Float[Array, "d"]  # the power of each diagonal entry that sets its scale
    powers: Float[Array, "d"]  # the power that it has before missing values are integrated out
    gram: Float[Array, "p p"]  # the prior, and for the normal its complete rows
    pull: Float[Array, "d p"]  # the reference root times gram
    log_nu: Float[Array, "2"]  # the centre and scale of log nu
    by_traits: Float[Array, "d+1"]  # how many rows have 0, 1, ..., d traits
    batches: tuple[RowBatch, ...]


class Unpacked(NamedTuple):
    change: Float[Array, "*L d p"]  # row j of R, less the reference's, is change[j] @ basis[j]
    s: Float[Array, "*L d"]  # the log of each diagonal entry over the reference's
    nu: Float[Array, "*L"]


def reference_root(
    basis: Float[Array, "d p p"], spread: Float[Array, "d"], xp: ModuleType
) -> Float[Array, "d p"]:
    """R at theta = 0, which is near the posterior's mode."""
    d, p, _ = basis.shape
    return xp.sqrt(spread)[:, None] * basis[np.arange(d), np.arange(p - d, p)]


@dataclass(frozen=True)
class RowTarget:
    d: int
    p: int
    heavy: bool

    @property
    def dimension(self) -> int:
        return self.d + len(off_diagonal(self.d, self.p)[0]) + self.heavy

    @property
    def is_light(self) -> bool:
        return False

    @property
    def nuts_options(self) -> dict[str, Any]:
        return {"max_tree_depth": 7, "step_size": 0.3, "adapt_mass_matrix": False}

    def start(self, key: Key[Array, ""], problem: RowProblem) -> Array:
        return jax.random.uniform(key, (self.dimension,), minval=-1.5, maxval=1.5)

    def unpack(
        self, theta: Float[Array, "*L dimension"], problem: RowProblem, xp: ModuleType
    ) -> Unpacked:
        d = self.d
        p = self.p
        free = self.dimension - self.heavy
        s = theta[..., :d] * diagonal_unit(problem.spread)
        # The zeros have places of their own, so that the gradient adds to no entry twice. A GPU
        # would do that in no fixed order.
        source = np.full((d, p), -1)
        source[np.arange(d), np.arange(p - d, p)] = np.arange(d)
        source[off_diagonal(d, p)] = np.arange(d, free)
        source[source < 0] = np.arange(free, d * p)
        zeros = xp.zeros((*theta.shape[:-1], d * p - free), theta.dtype)
        diagonal = xp.sqrt(problem.spread) * xp.expm1(s)
        entries = xp.concatenate([diagonal, theta[..., d:free], zeros], axis=-1)
        change = (
            entries[..., source] if xp is np else entries.at[..., source].get(unique_indices=True)
        )
        nu = xp.exp(problem.log_nu[0] + problem.log_nu[1] * theta[..., -1])
        return Unpacked(change, s, nu)

    def potential(self, theta: Float[Array, "dimension"], problem: RowProblem) -> Array:
        with jax.numpy_rank_promotion("allow"):
            change, s, nu = self.unpack(theta, problem, jnp)
            change = (change[..., None] * problem.basis).sum(axis=-2)
            reference = reference_root(problem.basis, problem.spread, jnp)
            # Written in the change, so that the complete rows' terms of size n cancel on paper.
            energy = jnp.sum(change * (problem.pull + matmul(change, problem.gram) / 2))
            energy -= jnp.sum(problem.powers * s)
            for batch in problem.batches:
                if batch.weight.size:
                    energy += self._rows(reference + change, nu, batch)
            if self.heavy:
                energy -= jnp.sum(problem.by_traits * student_constant(nu, jnp.arange(self.d + 1)))
                energy += NU_RATE * nu - NU_SHAPE * jnp.log(nu)
            return energy

    def _rows(
        self, root: Float[Array, "d p"], nu: Float[Array, ""], batch: RowBatch
    ) -> Float[Array, ""]:
        """Minus the rows' log likelihood, less the terms that ``potential`` sums in advance."""
        images = einsum("dp,kpn->kdn", root, batch.vectors)
        energy = jnp.zeros(())
        traits = jnp.array(self.d)
        while len(images) > 1:
            direction = images[-1]
            images = images[:-1]
            is_missing = jnp.any(batch.vectors[len(images)] != 0, axis=0)
            length = jnp.where(is_missing, jnp.sum(direction**2, axis=0), 1)
            images = images - direction * (
                jnp.sum(images * direction, axis=1, keepdims=True) / length
            )
            energy = energy + batch.weight * jnp.log(length) / 2
            traits = traits - is_missing
        distance = jnp.sum(images[0] ** 2, axis=0)
        return jnp.sum(
            energy + ((nu + traits) * jnp.log1p(distance / nu) if self.heavy else distance) / 2
        )


class RowContext(NamedTuple):
    frame: ClassFrame
    problem: RowProblem


class Pattern(NamedTuple):
    """Whitened rows that lack the same traits. They may stand for a larger ``total``."""

    missing_axes: Float[np.ndarray, "p missing"]
    rows: Float[np.ndarray, "m p"]
    total: int


def _batch(parts: list[Pattern], p: int) -> RowBatch:
    n_missing = max((part.missing_axes.shape[1] for part in parts), default=0)
    length = padded_length(sum(len(part.rows) for part in parts))
    vectors = np.zeros((1 + n_missing, p, length))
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
        _batch([part for part in parts if low <= part.missing_axes.shape[1] <= high], p)
        for low, high in MISSING_RANGES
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
        for c, problem in enumerate(own.problem for own in context):
            change, _, nu[c] = self.target.unpack(theta[c], problem, np)
            # All draws at once, as one matrix product for each row of the root.
            change = (change.swapaxes(0, 1) @ problem.basis).swapaxes(0, 1)
            root[c] = reference_root(problem.basis, problem.spread, np) + change
        frames = [own.frame for own in context]
        return draws_in(frames, root, nu if self.target.heavy else None)
