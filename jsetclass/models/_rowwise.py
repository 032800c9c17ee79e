"""The families with no closed form: normal with gaps, and Student-t with or without.

A draw is a root R (d, p), triangular in its last d columns, that takes a whitened row w to a
standard residual R w. A missing trait is integrated out exactly: the residual is projected off the
direction in which that trait would move it.

Traits are ordered by how often a class has them, and row j of R is whitened by the rows that have
trait j. For nested gaps that makes the posterior exactly round, even for a trait that a class
never has, and for other gaps nearly so.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jsetclass._arrays import Array
from jsetclass._engine import einsum, matmul
from jsetclass.models._elliptical import EllipticalDraws
from jsetclass.models._gaussian import student_constant
from jsetclass.models._normal import diagonal_powers, diagonal_unit, frame_of, off_diagonal
from jsetclass.models._nuts import padded_length
from jsetclass.models._pilot import NU_RATE, NU_SHAPE, Pilot
from jsetclass.models._prior import prior_gram
from jsetclass.models._scaling import patterns

# Rows are batched by their number of gaps, since the work grows with its square.
GAP_RANGES = ((0, 0), (1, 2), (3, np.inf))


class Batch(NamedTuple):
    vectors: Array  # (1 + gaps, p, n): each row, then the direction of each of its gaps
    count: Array  # (n,): how many rows each stands for; 0 for padding


class Problem(NamedTuple):
    basis: Array  # (d, p, p): row j of R is b[j] @ basis[j]
    spread: Array  # (d,): the power of each diagonal entry that sets its scale
    powers: Array  # (d,): the power that it has before gaps are integrated out
    gram: Array  # the prior, and for the normal its complete rows
    pull: Array  # gram times the reference root
    log_nu: Array  # the centre and scale of log nu
    by_traits: Array  # (d + 1,): how many rows have 0, 1, ..., d traits
    batches: tuple[Batch, ...]


class Context(NamedTuple):
    centre: np.ndarray
    whiten: np.ndarray
    df: float
    problem: Problem


@dataclass(frozen=True)
class RowTarget:
    d: int
    p: int
    heavy: bool

    @property
    def dimension(self) -> int:
        return self.d + len(off_diagonal(self.d, self.p)[0]) + self.heavy

    @property
    def nuts_options(self) -> dict[str, Any]:
        return {"max_tree_depth": 7, "step_size": 0.3, "adapt_mass_matrix": False}

    def start(self, key: Array, problem: Problem) -> Array:
        return jax.random.uniform(key, (self.dimension,), minval=-1.5, maxval=1.5)

    def unpack(
        self, theta: Array, problem: Problem, xp: Any = jnp
    ) -> tuple[Array, Array, Array, Array]:
        """The reference root, the draw's change from it, the log of its diagonal's change, and nu."""
        d = self.d
        p = self.p
        s = theta[..., :d] * diagonal_unit(problem.spread)
        source = np.zeros((d, p), int)
        source[np.arange(d), np.arange(p - d, p)] = np.arange(d)
        source[off_diagonal(d, p)] = np.arange(d, self.dimension - self.heavy)
        entries = xp.concatenate([xp.sqrt(problem.spread) * xp.expm1(s), theta[..., d:]], axis=-1)
        b = entries[..., source] * np.tri(d, p, p - d, dtype=bool)
        if xp is jnp:
            change = (b[..., None] * problem.basis).sum(axis=-2)
        else:  # all draws at once, as one matrix product for each row of the root
            change = (b.swapaxes(0, 1) @ problem.basis).swapaxes(0, 1)
        nu = xp.exp(problem.log_nu[0] + problem.log_nu[1] * theta[..., -1])
        return _reference(problem.basis, problem.spread, xp), change, s, nu

    def potential(self, theta: Array, problem: Problem) -> Array:
        with jax.numpy_rank_promotion("allow"):
            reference, change, s, nu = self.unpack(theta, problem)
            # Written in the change, so that the terms of size n in the complete rows cancel on
            # paper.
            energy = jnp.sum(change * (problem.pull + matmul(change, problem.gram) / 2))
            energy -= jnp.sum(problem.powers * s)
            for batch in problem.batches:
                if batch.count.size:
                    energy += self._rows(reference + change, nu, batch)
            if self.heavy:
                energy -= jnp.sum(problem.by_traits * student_constant(nu, jnp.arange(self.d + 1)))
                energy += NU_RATE * nu - NU_SHAPE * jnp.log(nu)
            return energy

    def _rows(self, root: Array, nu: Array, batch: Batch) -> Array:
        images = einsum("dp,kpn->kdn", root, batch.vectors)
        energy = jnp.zeros(())
        traits = jnp.array(self.d)
        while len(images) > 1:
            gap = images[-1]
            images = images[:-1]
            is_gap = jnp.any(batch.vectors[len(images)] != 0, axis=0)
            length = jnp.where(is_gap, jnp.sum(gap**2, axis=0), 1)
            images = images - gap * (jnp.sum(images * gap, axis=1, keepdims=True) / length)
            energy = energy + batch.count * jnp.log(length) / 2
            traits = traits - is_gap
        distance = jnp.sum(images[0] ** 2, axis=0)
        return jnp.sum(
            energy + ((nu + traits) * jnp.log1p(distance / nu) if self.heavy else distance) / 2
        )


def _reference(basis: Array, spread: Array, xp: Any) -> Array:
    d, p, _ = basis.shape
    return xp.sqrt(spread)[:, None] * basis[np.arange(d), np.arange(p - d, p)]


def _batch(parts: list[tuple[np.ndarray, np.ndarray, int]], p: int) -> Batch:
    """From each pattern's gap directions (p, gaps), rows (m, p) and true number of rows."""
    gaps = max((axes.shape[1] for axes, _, _ in parts), default=0)
    length = padded_length(sum(len(rows) for _, rows, _ in parts))
    vectors = np.zeros((1 + gaps, p, length))
    count = np.zeros(length)
    start = 0
    for axes, rows, total in parts:
        own = slice(start, start := start + len(rows))
        vectors[0, :, own] = (rows - rows @ axes @ axes.T).T
        vectors[1 : 1 + axes.shape[1], :, own] = axes.T[:, :, None]
        count[own] = total / len(rows)
    return Batch(vectors, count)


class RowFamily:
    default_warmup = 200

    def __init__(
        self, pilot: Pilot, rows: np.ndarray, members: list[np.ndarray], d: int, heavy: bool
    ) -> None:
        self.pilot = pilot
        self.rows = rows
        self.members = members
        self.prior_gram = prior_gram(pilot.prior, pilot.origin)
        self.target = RowTarget(d, rows.shape[1] + 1, heavy)

    def problem(self, c: int, left_out: np.ndarray) -> tuple[Problem, Context]:
        d, p, heavy = (self.target.d, self.target.p, self.target.heavy)
        pilot = self.pilot
        own = np.setdiff1d(self.members[c], left_out)
        own = own[~np.isnan(self.rows[own, -d:]).all(axis=1)]
        seen = ~np.isnan(self.rows[own, -d:])
        w = pilot.filled[own]
        weight = pilot.weight[own]
        traits = np.argsort(-seen.sum(axis=0), kind="stable")
        order = np.append(np.arange(p - d), p - d + traits)
        prior_df = np.broadcast_to(pilot.prior.df, len(self.members))[c]
        df = prior_df + len(own)
        gap_gram = pilot.gap_gram[c] / len(self.members[c])

        def expected_gram(among: np.ndarray) -> np.ndarray:
            return (
                self.prior_gram[c]
                + w[among].T @ (w[among] * weight[among, None])
                + gap_gram * among.sum()
            )

        offset, whiten = frame_of(expected_gram(np.ones(len(own), bool))[np.ix_(order, order)], df)
        restore = np.argsort(order[1:])
        offset = offset[restore]
        whiten = whiten[:, restore]
        frame = np.block([[np.eye(1, p)], [-(whiten @ offset)[:, None], whiten]])
        basis = np.linalg.inv(
            np.linalg.cholesky([frame @ expected_gram(seen[:, j]) @ frame.T for j in traits])
        )
        spread = diagonal_powers(prior_df, d) + seen.sum(axis=0)[traits]

        z = w @ frame.T
        gram = frame @ self.prior_gram[c] @ frame.T
        parts = []
        for missing, index in patterns(self.rows[own, -d:]) if len(own) else ():
            if heavy or missing.any():
                # A normal likelihood needs only each pattern's Gram matrix, which p rows can carry.
                rows: Array = (
                    z[index] if heavy or len(index) <= p else np.linalg.qr(z[index], mode="r")
                )
                parts.append((np.linalg.qr(frame[:, -d:][:, missing])[0], rows, len(index)))
            else:
                gram += z[index].T @ z[index]
        nu = pilot.nu[c] if heavy else 1.0
        # Roughly the information on log nu, which a light-tailed class has little of.
        information = 3 + len(own) * d / (nu + d) * min(1, (d + 2) / (nu + 2)) / 2
        problem = Problem(
            basis=basis,
            spread=spread,
            powers=diagonal_powers(df, d),
            gram=gram,
            pull=_reference(basis, spread, np) @ gram,
            log_nu=np.array([np.log(nu), information**-0.5]),
            by_traits=np.bincount(seen.sum(axis=1), minlength=d + 1).astype(float),
            batches=tuple(
                _batch([part for part in parts if low <= part[0].shape[1] <= high], p)
                for low, high in GAP_RANGES
            ),
        )
        return problem, Context(pilot.origin[c] + offset, whiten, df, problem)

    def draws(self, theta: np.ndarray, context: list[Context]) -> EllipticalDraws:
        d = self.target.d
        parts = []
        for values, (centre, whiten, df, problem) in zip(theta, context, strict=True):
            reference, change, _, nu = self.target.unpack(values, problem, np)
            root = reference + change
            log_det = (
                np.log(np.einsum("lii->li", root[..., -d:])).sum(1)
                + np.linalg.slogdet(whiten[-d:, -d:])[1]
            )
            parts.append(
                (centre, whiten, df, *(x.astype(theta.dtype) for x in (root, log_det, nu)))
            )
        centre, whiten, weight, root, log_det, nu = map(np.stack, zip(*parts, strict=True))
        return EllipticalDraws(
            centre, whiten, weight, root, log_det, nu if self.target.heavy else None
        )
