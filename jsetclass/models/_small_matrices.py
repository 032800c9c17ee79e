"""Many small matrices at once, as elementwise arithmetic along the batch.

A matrix has its own axes first, so that a CPU's vectors and a GPU's threads run along the batch.
A library call for each would cost more than its arithmetic, and in a program LAPACK can deadlock.
NumPy arrays give NumPy arrays.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Shaped
from scipy.linalg.lapack import dtrtri

from jsetclass._arrays import Array, PyTree
from jsetclass._engine import chunks, einsum, on_cpu, rows_in_cache
from jsetclass._indexing import Padded

# Sums and loops of up to this length are written out, so that a CPU's compiler can fuse them.
# For an accelerator, each step would be a few more kernels to compile.
WRITTEN_OUT = 4
# In NumPy, LAPACK is the quicker for wider matrices than this.
WIDEST = 16


def _in_numpy(*arrays: Array) -> bool:
    return all(isinstance(own, np.ndarray) for own in arrays)


def batch_last(a: Shaped[Array, "*batch i k"]) -> Shaped[Any, "i k *batch"]:
    return a.transpose(a.ndim - 2, a.ndim - 1, *range(a.ndim - 2))


def batch_first(a: Shaped[Array, "i k *batch"]) -> Shaped[Any, "*batch i k"]:
    return a.transpose(*range(2, a.ndim), 0, 1)


def _is_written_out(length: int) -> bool:
    return length <= WRITTEN_OUT and on_cpu()


def repeat(count: int, step: Callable[..., PyTree], state: PyTree) -> PyTree:
    if not _is_written_out(count):
        return lax.fori_loop(0, count, step, state)
    for j in range(count):
        state = step(j, state)
    return state


def summed(terms: Float[Array, "k *batch"]) -> Float[Any, "*batch"]:
    if _in_numpy(terms) or not _is_written_out(len(terms)):
        return terms.sum(axis=0)
    return sum(terms[1:], terms[0])


def squares(x: Float[Array, "k *batch"]) -> Float[Any, "*batch"]:
    return np.einsum("k...,k...->...", x, x) if _in_numpy(x) else summed(x**2)


def is_thin(rows: int, inner: int) -> bool:
    """A thin product is multiplied out. As a matrix product, a TPU takes seconds to compile it."""
    return inner > 0 and (inner <= WRITTEN_OUT if on_cpu() else min(rows, inner) <= 2 * WRITTEN_OUT)


def product(a: Float[Array, "i k *#batch"], b: Float[Array, "k j *#batch"]) -> Any:
    if _in_numpy(a, b):
        return batch_last(batch_first(a) @ batch_first(b))
    if not is_thin(*a.shape[:2]):
        return einsum("ik...,kj...->ij...", a, b)
    return summed(a.swapaxes(0, 1)[:, :, None] * b[:, None])


def applied(a: Float[Array, "i k *#batch"], x: Float[Any, "k *#batch"]) -> Any:
    if not _in_numpy(a, x):
        return product(a, x[:, None])[:, 0]
    if a.shape[-1] == 1 < min(x.shape[-1], len(x)):  # A line of vectors shares each matrix.
        return np.moveaxis(batch_first(a[..., 0]).copy() @ np.moveaxis(x, 0, -2), -2, 0)
    return np.einsum("ik...,k...->i...", a, x)


def chosen_columns(a: Float[Array, "i k *#batch"], chosen: Bool[Array, "k *#batch"]) -> Any:
    """Columns that include the chosen ones, and which they are. A program must take them all."""
    if not _in_numpy(a, chosen):
        return a, chosen
    padded = Padded.of(np.moveaxis(np.asarray(chosen), 0, -1))
    columns, real = (np.moveaxis(own, -1, 0) for own in padded)
    return np.take_along_axis(a, columns[None], 1), real


def outer(x: Shaped[Array, "d *batch"]) -> Shaped[Any, "d d *batch"]:
    return x[:, None] * x[None, :]


def identity(like: Shaped[Array, "d d *batch"]) -> np.ndarray:
    return np.eye(len(like), dtype=bool).reshape(*like.shape[:2], *[1] * (like.ndim - 2))


def diagonal(a: Float[Array, "d d *batch"]) -> Float[Any, "d *batch"]:
    return np.einsum("ii...->i...", a) if _in_numpy(a) else summed(jnp.where(identity(a), a, 0))


def _places(a: Shaped[Array, "d d *batch"]) -> Shaped[Array, "d *#batch"]:
    return jnp.arange(len(a)).reshape(-1, *[1] * (a.ndim - 2))


def _eliminated(a: Float[np.ndarray, "d d m"]) -> np.ndarray:
    """Gauss's elimination of (a, I), which leaves (c', c^-1) for the Cholesky factor c."""
    d = len(a)
    both = np.zeros((d, 2 * d, a.shape[2]))
    both[:, :d] = a
    least = np.finfo(float).eps * diagonal(both[:, :d])
    for j in range(d):
        row = both[j, j : d + j + 1]
        row[-1] = 1
        if j:
            row[:-1] -= np.einsum("km,kim->im", both[:j, j], both[:j, j : d + j])
        row /= np.sqrt(np.maximum(row[0], least[j]))
    return both[:, d:]


def _whitening_in_numpy(a: Float[np.ndarray, "d d m"]) -> np.ndarray:
    d, _, m = a.shape
    if d > WIDEST or (d > WRITTEN_OUT and m < 5 * d):
        factors = np.linalg.cholesky(batch_first(a))
        for factor in factors:
            factor[:] = dtrtri(factor, lower=True)[0]
        return batch_last(factors)
    if m <= (step := rows_in_cache(1 + 4 * d**2)):
        return _eliminated(a)
    found = np.empty_like(a, float)
    for some in chunks(m, step):
        found[..., some] = _eliminated(a[..., some])
    return found


def whitening(a: Float[Array, "d d *batch"]) -> Float[Any, "d d *batch"]:
    """The inverse of the lower Cholesky factor: v with v a v' = I. Its diagonal gives det(a)."""
    if isinstance(a, np.ndarray):
        flat = a.reshape(*a.shape[:2], math.prod(a.shape[2:]))
        return _whitening_in_numpy(flat).reshape(a.shape)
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
