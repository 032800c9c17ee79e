"""Cholesky factors and back substitution for many small matrices, as plain loops.

JAX's own call LAPACK on a CPU, which waits on the thread pool that is running it. Two chains side
by side can then wait on each other for ever.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jsetclass._arrays import Array


def upper_factors(gram: Float[Array, "Q p p"]) -> Float[jax.Array, "Q p p"]:
    """The upper triangular U with U'U = gram."""
    p = gram.shape[-1]

    def next_row(j: Int[Array, ""], upper: jax.Array) -> jax.Array:
        row = gram[:, j] - jnp.sum(upper * upper[:, :, j, None], axis=1)
        return upper.at[:, j].set(row * lax.rsqrt(row[:, j, None]) * (jnp.arange(p) >= j))

    return lax.fori_loop(0, p, next_row, jnp.zeros_like(gram))


def solved(
    upper: Float[jax.Array, "Q p p"], which: Int[Array, "*n"], right: Float[Array, "*n p"]
) -> Float[jax.Array, "*n p"]:
    """Each x with upper[which] @ x = right."""
    p = upper.shape[-1]

    def next_entry(done: Int[Array, ""], x: jax.Array) -> jax.Array:
        j = p - 1 - done
        row = upper[:, j][which]
        return x.at[..., j].set((right[..., j] - jnp.sum(row * x, axis=-1)) / row[..., j])

    return lax.fori_loop(0, p, next_entry, jnp.zeros_like(right))
