"""The NUTS target where rows cannot be summed: normal with gaps, and Student-t with or without.

A draw is a root R (d, p), triangular in its last d columns, that takes a whitened row w to a
standard residual R w. A missing trait is integrated out exactly: the residual is projected off the
direction in which that trait would move it.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Key

from jsetclass._arrays import Array
from jsetclass._engine import einsum, matmul
from jsetclass.models.montecarlo import diagonal_unit, off_diagonal, student_constant
from jsetclass.models.prior import NU_RATE, NU_SHAPE


class RowBatch(NamedTuple):
    vectors: Float[Array, "1+gaps p n"]  # each row, then the direction of each of its gaps
    weight: Float[Array, "n"]  # how many rows each stands for; 0 for padding


class RowProblem(NamedTuple):
    basis: Float[Array, "d p p"]  # row j of R is b[j] @ basis[j]
    spread: Float[Array, "d"]  # the power of each diagonal entry that sets its scale
    powers: Float[Array, "d"]  # the power that it has before gaps are integrated out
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
            gap = images[-1]
            images = images[:-1]
            is_gap = jnp.any(batch.vectors[len(images)] != 0, axis=0)
            length = jnp.where(is_gap, jnp.sum(gap**2, axis=0), 1)
            images = images - gap * (jnp.sum(images * gap, axis=1, keepdims=True) / length)
            energy = energy + batch.weight * jnp.log(length) / 2
            traits = traits - is_gap
        distance = jnp.sum(images[0] ** 2, axis=0)
        return jnp.sum(
            energy + ((nu + traits) * jnp.log1p(distance / nu) if self.heavy else distance) / 2
        )
