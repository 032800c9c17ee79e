"""A model of one class, the table that it is fitted to, and its posterior's potential energy."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array, PyTree

# The fold of a problem that leaves out no rows.
NO_FOLD = -1
# So many rows, and what is computed from them, stay in a CPU's cache.
LONGEST_TILE = 1024


class ClassModel(Protocol):
    """A prior and a density. It is a pytree, whose leaves hold an entry for each class.

    The methods are those of one class's model, as ``one_class_of`` gives it.
    """

    @property
    def dimension(self) -> int:
        """How many unconstrained numbers theta holds."""

    def parameters(self, theta: Float[Array, "dimension"]) -> tuple[PyTree, Float[Array, ""]]:
        """The parameters' values, and the log prior density of theta."""

    def log_density(self, values: PyTree, rows: Float[Array, "T q+d"]) -> Float[Array, "T"]: ...


class DrawnModel(NamedTuple):
    """A model, and draws (N, L, ...) of its parameters."""

    model: ClassModel
    values: PyTree

    @property
    def n_draws(self) -> int:
        """For one class."""
        return jax.tree.leaves(self.values)[0].shape[0]

    def log_density(self, rows: Float[Array, "T q+d"]) -> Float[Array, "L T"]:
        """For one class."""
        with engine.full_precision():
            log_f = jax.vmap(self.model.log_density, (0, None))(self.values, rows)
        # A CPU would compute the densities again inside each sum over them.
        return lax.optimization_barrier(log_f) if engine.on_cpu() else log_f


class FoldTable(NamedTuple):
    """Labelled rows in folds. A row whose class is negative is padding."""

    rows: Float[Array, "n q+d"]
    y: Int[Array, "n"]
    fold: Int[Array, "n"]


class Problem(NamedTuple):
    """The posterior of class ``c``, given its rows outside the fold ``without``."""

    c: Int[Array, "*J"]
    without: Int[Array, "*J"]


def one_class_of(tree: PyTree, c: Int[Array, ""] | int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[c], tree)


class ClassRows(NamedTuple):
    """A problem's ``size`` rows, packed into the first tiles. The rest are copies of the first.

    A loop visits only the tiles in use, so one compiled program serves classes of every size.
    """

    tiles: Float[Array, "tiles q+d T"]
    size: Int[Array, ""]

    @classmethod
    def of(cls, table: FoldTable, problem: Problem, n_classes: int) -> "ClassRows":
        n, width = table.rows.shape
        length = _tile_length(n, n_classes)
        member = (table.y == problem.c) & (table.fold != problem.without)
        order = engine.padded(jnp.argsort(~member, stable=True), length)
        # A real row has a finite gradient, which a mask can then remove.
        order = jnp.where(jnp.arange(len(order)) < member.sum(), order, order[0])
        return cls(table.rows[order].reshape(-1, length, width).mT, member.sum())


def _tile_length(n: int, n_classes: int) -> int:
    """On a CPU half of a class of the mean size, so that at most a third of the work is padding."""
    rows = min(n / n_classes / 2, LONGEST_TILE) if engine.on_cpu() else n / n_classes
    return engine.vector_width() * int(np.ceil(rows / engine.vector_width()))


@jax.jit
def potential_and_slope(
    model: ClassModel, own: ClassRows, theta: Float[Array, "dimension"]
) -> tuple[Float[Array, ""], Float[Array, "dimension"]]:
    """Minus the log posterior density, and its gradient."""
    length = own.tiles.shape[-1]

    def of_tile(values: PyTree, rows: Array, present: Bool[Array, "T"]) -> Float[Array, ""]:
        return jnp.sum(jnp.where(present, model.log_density(values, rows), 0))

    def add_tile(i: Int[Array, ""], total: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        present = i * length + jnp.arange(length) < own.size
        found = jax.value_and_grad(of_tile)(values, own.tiles[i].T, present)
        return jax.tree.map(jnp.add, total, found)

    with engine.full_precision(), jax.numpy_rank_promotion("allow"):
        (values, log_prior), pull_back = jax.vjp(model.parameters, theta)
        nothing = jax.tree.map(jnp.zeros_like, (log_prior, values))
        log_likelihood, slope = lax.fori_loop(0, -(-own.size // length), add_tile, nothing)
        return -(log_prior + log_likelihood), -pull_back((slope, jnp.ones_like(log_prior)))[0]


def with_own_gradient(value_and_slope: Callable[[Array], Any]) -> Callable[[Array], Array]:
    """The value alone, for libraries that differentiate it.

    JAX cannot run backwards through a loop whose length depends on the data.
    """

    @jax.custom_jvp
    def value(theta: Array) -> Array:
        return value_and_slope(theta)[0]

    @value.defjvp
    def derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        found, slope = value_and_slope(*primals)
        return found, jnp.sum(slope * tangents[0])

    return value
