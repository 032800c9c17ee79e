"""A user's NumPyro model as a ``ClassModel``.

It is ``model(x)``, or ``model(x, covariates)``, for one class's rows. NumPyro runs it only to trace
two programs: the prior, and the density of one row. A traced value that the model reads, such as a
prior's scale under ``vmap``, becomes an argument of those programs.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jsetclass import _engine as engine
from jsetclass._arrays import Array, PyTree, is_traced
from jsetclass.models.montecarlo.custom._sites import SiteLayout, log_prior, total_log_prob


@dataclass(frozen=True)
class Program:
    """A traced function. Two are equal if they compute the same from the same constants."""

    digest: str
    jaxpr: Any = field(compare=False)
    constants: tuple[Any, ...] = field(compare=False)  # ``None`` for each one that was traced
    result: Any = field(compare=False)  # its structure

    def __call__(self, read: tuple[Array, ...], *arguments: PyTree) -> PyTree:
        traced = iter(read)
        constants = [next(traced) if known is None else known for known in self.constants]
        with engine.full_precision():
            found = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.result, found)


def traced_program(function: Callable[..., Any], *arguments: PyTree) -> tuple[Program, Any]:
    """The program, and the traced values that the function has read from elsewhere."""
    with engine.full_precision(), jax.numpy_rank_promotion("allow"):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    read = tuple(value for value in closed.consts if is_traced(value))
    constants = tuple(None if is_traced(value) else value for value in closed.consts)
    program = Program("", closed.jaxpr, constants, jax.tree.structure(shapes))
    like = tuple(jax.ShapeDtypeStruct(value.shape, value.dtype) for value in read)
    text = jax.jit(lambda *given: program(*given)).lower(like, *arguments).as_text()
    return replace(program, digest=hashlib.sha256(text.encode()).hexdigest()), read


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["read"],
    meta_fields=["dimension", "prior", "of_row"],
)
@dataclass(frozen=True, eq=False)
class NumPyroModel:
    """``read`` holds the traced values that each of the two programs has read."""

    read: tuple[tuple[Array, ...], tuple[Array, ...]]
    dimension: int
    prior: Program
    of_row: Program

    def parameters(self, theta: Float[Array, "dimension"]) -> tuple[PyTree, Float[Array, ""]]:
        return self.prior(self.read[0], theta)

    def log_density(self, values: PyTree, rows: Float[Array, "T q+d"]) -> Float[Array, "T"]:
        # With the rows last, a CPU's vectors and a GPU's threads run along them.
        return jax.vmap(partial(self.of_row, self.read[1], values), in_axes=1)(rows.T)

    def for_classes(self, n_classes: int) -> "NumPyroModel":
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (n_classes, *x.shape)), self)


def constrained(
    sites: SiteLayout, theta: Float[Array, "dimension"], rows: Float[Array, "n q+d"]
) -> tuple[dict[str, Array], Float[Array, ""]]:
    """The latent sites' values, and the log prior density of theta."""
    from numpyro.distributions.transforms import biject_to

    values: dict[str, Array] = {}
    log_jacobian = jnp.zeros(())
    start = 0
    # One site at a time, since a site's support may depend on those before it.
    for name, shape in sites.latent:
        free = theta[start : (start := start + int(np.prod(shape)))].reshape(shape)
        transform = biject_to(sites.at(rows, values)[name]["fn"].support)
        values[name] = transform(free)
        log_jacobian += jnp.sum(transform.log_abs_det_jacobian(free, values[name]))
    return values, log_prior(sites.at(rows, values), sites.by_row) + log_jacobian


def model_of(sites: SiteLayout, width: int) -> NumPyroModel:
    """For rows of this many covariates and traits."""
    floats = engine.float_type()
    dimension = sum(int(np.prod(shape)) for _, shape in sites.latent)
    theta = jax.ShapeDtypeStruct((dimension,), floats)

    def prior(theta: Array) -> tuple[dict[str, Array], Array]:
        return constrained(sites, theta, jnp.ones((2, width), floats))

    def of_row(copies: int, values: dict[str, Array], row: Array) -> Array:
        at = sites.at(jnp.broadcast_to(row, (copies, width)), values)
        return sum(total_log_prob(at[name]) for name in sites.by_row) / jnp.array(copies)

    prior_program, read_by_prior = traced_program(prior, theta)
    arguments = (jax.eval_shape(prior, theta)[0], jax.ShapeDtypeStruct((width,), floats))
    try:
        row_program, read_by_row = traced_program(partial(of_row, 1), *arguments)
    except (IndexError, TypeError, ValueError):
        # A model that squeezes its arrays loses an axis of one row.
        row_program, read_by_row = traced_program(partial(of_row, 2), *arguments)
    return NumPyroModel((read_by_prior, read_by_row), dimension, prior_program, row_program)
