"""Many small matrices at once, as elementwise arithmetic along the batch.

A matrix has its own axes first, so that a CPU's vectors and a GPU's threads run along the batch.
A library call for each would cost more than its arithmetic, and LAPACK can deadlock on a CPU.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Shaped

from jsetclass._arrays import PyTree
from jsetclass._engine import einsum, on_cpu

# Sums and loops of up to this length are written out, so that a CPU's compiler can fuse them.
# For an accelerator, each step would be a few more kernels to compile.
WRITTEN_OUT = 4


def _is_written_out(length: int) -> bool:
    return length <= WRITTEN_OUT and on_cpu()


def repeat(count: int, step: Callable[..., PyTree], state: PyTree) -> PyTree:
    if not _is_written_out(count):
        return lax.fori_loop(0, count, step, state)
    for j in range(count):
        state = step(j, state)
    return state


def summed(terms: Float[Array, "k *batch"]) -> Float[Array, "*batch"]:
    return sum(terms[1:], terms[0]) if _is_written_out(len(terms)) else terms.sum(axis=0)


def is_thin(rows: int, inner: int) -> bool:
    """A thin product is multiplied out. As a matrix product, a TPU takes seconds to compile it."""
    return inner > 0 and (inner <= WRITTEN_OUT if on_cpu() else min(rows, inner) <= 2 * WRITTEN_OUT)


def product(a: Float[Array, "i k *#batch"], b: Float[Array, "k j *#batch"]) -> Array:
    if not is_thin(*a.shape[:2]):
        return einsum("ik...,kj...->ij...", a, b)
    return summed(a.swapaxes(0, 1)[:, :, None] * b[:, None])


def applied(a: Float[Array, "i k *#batch"], x: Float[Array, "k *#batch"]) -> Array:
    return product(a, x[:, None])[:, 0]


def outer(x: Float[Array, "d *batch"]) -> Float[Array, "d d *batch"]:
    return x[:, None] * x[None, :]


def identity(like: Shaped[Array, "d d *batch"]) -> np.ndarray:
    return np.eye(len(like), dtype=bool).reshape(*like.shape[:2], *[1] * (like.ndim - 2))


def diagonal(a: Float[Array, "d d *batch"]) -> Float[Array, "d *batch"]:
    return summed(jnp.where(identity(a), a, 0))


def _places(a: Shaped[Array, "d d *batch"]) -> Shaped[Array, "d *#batch"]:
    return jnp.arange(len(a)).reshape(-1, *[1] * (a.ndim - 2))


def whitening(a: Float[Array, "d d *batch"]) -> Float[Array, "d d *batch"]:
    """The inverse of the lower Cholesky factor: v with v a v' = I. Its diagonal gives det(a)."""
    place = _places(a)
    least = jnp.finfo(a.dtype).eps * diagonal(a)

    def eliminate(j: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, inverse = state
        scale = lax.rsqrt(jnp.maximum(rest[j, j], least[j]))
        column = jnp.where(place > j, rest[j] * scale, 0)
        row = inverse[j] * scale
        inverse = jnp.where((place == j)[:, None], row, inverse - column[:, None] * row)
        return rest - outer(column), inverse

    return repeat(len(a), eliminate, (a, jnp.broadcast_to(identity(a), a.shape).astype(a.dtype)))[1]


def tridiagonal(a: Float[Array, "d d *batch"]) -> tuple[Float[Array, "d *batch"], Array]:
    """A matrix with the same eigenvalues, by Householder's reflections.

    The results are its diagonal, and the square of the entry before each of those.
    """
    place = _places(a)

    def reflect(j: int, a: Array) -> Array:
        x = jnp.where(place > j, a[j], 0)
        # The floor keeps the gradient finite where there is nothing to reflect.
        length = jnp.sqrt(jnp.maximum(summed(x**2), 1e-20))
        v = x + (place == j + 1) * jnp.where(x[j + 1] < 0, -length, length)
        v *= lax.rsqrt(summed(v**2))
        w = applied(a, v)
        w -= v * summed(v * w)
        return a - 2 * (v[:, None] * w + w[:, None] * v)

    a = repeat(max(len(a) - 2, 0), reflect, a)
    return diagonal(a), summed(jnp.where(place[:, None] + 1 == place, a, 0)) ** 2


def marginal_distance(
    root: Float[Array, "d d *#batch"],
    residual: Float[Array, "d *batch"],
    missing: Bool[Array, "d *batch"],
) -> tuple[Float[Array, "*batch"], Float[Array, "d *batch"], Float[Array, "d d *batch"]]:
    """Of the seen traits of a normal row, if ``root`` takes its traits to a standard ``residual``.

    The results are their squared distance, the move that takes each missing trait to its expected
    value, and the ``whitening`` of the missing traits' precision.
    """
    precision = product(root.swapaxes(0, 1), root)
    whiten = whitening(jnp.where(outer(missing), precision, identity(precision)))
    move = -applied(
        whiten.swapaxes(0, 1), applied(whiten, applied(root.swapaxes(0, 1), residual) * missing)
    )
    return summed((residual + applied(root, move)) ** 2), move, whiten
