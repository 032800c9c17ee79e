"""Loops and updates that are written once, and run in NumPy unless a transform is tracing them.

Small algebra between kernels takes NumPy microseconds, and would take XLA seconds to compile.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jsetclass._arrays import Array, PyTree, is_traced
from jsetclass._engine import _devices
from jsetclass._engine._batches import in_any_member
from jsetclass._engine._operations import segment_sum
from jsetclass._engine._placement import under_transform


def active_namespace() -> Any:
    """``jax.numpy`` under a transform, and otherwise ``numpy``."""
    return jnp if under_transform() else np


def repeat_while(
    is_pending: Callable[[PyTree], Any], step: Callable[[PyTree], PyTree], state: PyTree
) -> PyTree:
    """``lax.while_loop``."""
    if under_transform():
        return lax.while_loop(is_pending, step, state)
    while is_pending(state):
        state = step(state)
    return state


def scan(step: Callable[[PyTree, Any], tuple[PyTree, PyTree]], carry: PyTree, count: int) -> Any:
    """``lax.scan`` over the numbers below ``count``."""
    if under_transform():
        return lax.scan(step, carry, jnp.arange(count))
    outputs = []
    for number in range(count):
        carry, output = step(carry, number)
        outputs.append(output)
    return carry, jax.tree.map(lambda *each: np.stack(each), *outputs)


def either(condition: Any, first: Callable[[], PyTree], second: Callable[[], PyTree]) -> PyTree:
    """``lax.cond``, on a condition that is the same for all the members of a ``vmap``."""
    if under_transform():
        return lax.cond(in_any_member(condition), first, second)
    return first() if condition else second()


def unless_idle(is_needed: Any, step: Callable[[PyTree], PyTree], state: PyTree) -> PyTree:
    """``step(state)``, which may be skipped unless it ``is_needed``.

    An accelerator never skips, since it would wait for the host to decide.
    """
    if under_transform() and not _devices.on_cpu():
        return step(state)
    return either(is_needed, lambda: step(state), lambda: state)


def choose(condition: Bool[Array, "*J"], first: PyTree, second: PyTree) -> PyTree:
    """``where`` for each array of two pytrees, along its first axes."""
    xp = active_namespace()

    def of_arrays(first: Any, second: Any) -> Array:
        spare = max(np.ndim(first), np.ndim(second)) - condition.ndim
        return xp.where(condition.reshape(condition.shape + (1,) * spare), first, second)

    return jax.tree.map(of_arrays, first, second)


def put(array: Array, column: Any, values: Array, where: Bool[Array, "n"]) -> Array:
    """With ``array[i, column[i]] = values[i]`` at the rows ``where``. NumPy does it in place."""
    if under_transform():
        at = where[:, None] & (jnp.reshape(column, (-1, 1)) == jnp.arange(array.shape[1]))
        return choose(at, jnp.asarray(values, array.dtype)[:, None], array)
    array[where, column[where] if np.ndim(column) else column] = values[where]
    return array


def add_at(array: Any, index: Any, values: Array) -> Any:
    """With ``array[index] += values``, once even if the index repeats. NumPy does it in place."""
    if is_traced(array, values):
        return jnp.asarray(array).at[index].set(array[index] + values)
    array[index] += values
    return array


def add_runs(total: Float[Array, "C L"], values: Float[Array, "T L"], run: Int[Array, "T"]) -> Any:
    """Add each row of ``values`` to the row ``run`` of ``total``. The runs ascend by 0 or 1."""
    if not under_transform():
        total[run[0] : run[-1] + 1] += np.add.reduceat(
            values, np.flatnonzero(np.diff(run, prepend=-1))
        )
        return total
    length = min(len(run), len(total))
    start = jnp.minimum(run[0], len(total) - length)
    sums = segment_sum(values, run - start, length) + lax.dynamic_slice_in_dim(total, start, length)
    return lax.dynamic_update_slice_in_dim(total, sums, start, 0)


def by_matrix(function: Callable[..., PyTree], *arrays: Array, axes: int) -> PyTree:
    """A LAPACK ``function`` of arrays that share so many leading ``axes``.

    A CPU's program takes the matrices one at a time. A batch would wait for XLA's threads, and if
    each of those is a device that waits likewise, none ever goes on.
    """
    if not under_transform() or not _devices.on_cpu():
        return function(*arrays)
    lead = arrays[0].shape[:axes]
    flat = [x.reshape(int(np.prod(lead)), *x.shape[axes:]) for x in arrays]
    found = lax.map(lambda own: function(*own), flat)
    return jax.tree.map(lambda x: x.reshape(*lead, *x.shape[1:]), found)


def solve_positive(matrix: Float[Array, "*J P P"], vector: Float[Array, "*J P"]) -> Array:
    """For positive definite matrices."""
    if not under_transform():
        return np.linalg.solve(matrix, vector[..., None])[..., 0]

    def solved(matrix: Array, column: Array) -> Array:
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), column)

    return by_matrix(solved, matrix, vector[..., None], axes=matrix.ndim - 2)[..., 0]
