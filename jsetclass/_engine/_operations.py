"""Array operations that need another form on an accelerator than on a CPU.

A GPU's scatter adds floats in no fixed order, so one seed would not repeat. A TPU takes seconds to
compile each gather or scatter under ``vmap``, and runs it a number at a time. On both, these
operations select by a comparison and then reduce, which suits indices of few values.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, Shaped
from scipy import sparse

from jsetclass._arrays import Array, PyTree, is_traced
from jsetclass._engine import _devices


def _by_segment(
    reduce: Any, empty: Any, values: Array, segment: Int[Array, "m"], count: int, axis: int
) -> jax.Array:
    member = jnp.arange(count)[:, None] == jnp.asarray(segment)[None, :]
    chosen = jnp.where(member, jnp.moveaxis(values, axis, -1)[..., None, :], empty)
    return jnp.moveaxis(reduce(chosen, axis=-1), -1, axis)


def _by_scatter(reduce: Any, values: Array, segment: Array, count: int, axis: int) -> jax.Array:
    return jnp.moveaxis(reduce(jnp.moveaxis(values, axis, 0), segment, count), 0, axis)


def segment_sum(values: Array, segment: Int[Array, "m"], count: int, axis: int = 0) -> Any:
    """Sums within ``count`` segments, along an axis of length m. NumPy takes only the first."""
    if isinstance(values, np.ndarray) and isinstance(segment, np.ndarray):
        if values.ndim == 1:
            return np.bincount(segment, values, count)
        m = len(segment)
        return sparse.csc_array((np.ones(m), segment, np.arange(m + 1)), (count, m)) @ values
    if _devices.on_cpu():
        return _by_scatter(jax.ops.segment_sum, values, segment, count, axis)
    with jax.numpy_rank_promotion("allow"):
        return _by_segment(jnp.sum, 0, values, segment, count, axis).astype(values.dtype)


def segment_max(values: Array, segment: Int[Array, "m"], count: int, axis: int = 0) -> Any:
    """The same for the largest. An empty segment gets the least value of its type."""
    if isinstance(values, np.ndarray) and isinstance(segment, np.ndarray):
        np.maximum.at(found := np.full(count, -np.inf), segment, values)
        return found
    if _devices.on_cpu():
        return _by_scatter(jax.ops.segment_max, values, segment, count, axis)
    least = jnp.iinfo(values.dtype).min if values.dtype.kind == "i" else -jnp.inf
    with jax.numpy_rank_promotion("allow"):
        return _by_segment(jnp.max, least, values, segment, count, axis)


def column_at(table: Shaped[Array, "*#n N"], column: Int[Array, "*n"]) -> Shaped[Array, "*n"]:
    """Each row's entry in its own column. One row, of shape (1, N), may serve for all.

    NumPy arrays give a NumPy array.
    """
    if not isinstance(table, jax.Array) and not isinstance(column, jax.Array):
        return np.take_along_axis(table, column[..., None], axis=-1)[..., 0]
    if _devices.platform() != "tpu":
        return jnp.take_along_axis(table, column[..., None], axis=-1)[..., 0]
    is_own = column[..., None] == lax.broadcasted_iota(column.dtype, table.shape, table.ndim - 1)
    return jnp.where(is_own, table, 0).sum(axis=-1).astype(table.dtype)


def take(values: Shaped[Array, "*rows N"], index: Int[Array, "n"]) -> Any:
    """values[..., index]."""
    if not isinstance(values, jax.Array) and not isinstance(index, jax.Array):
        return values[..., index]
    if _devices.platform() != "tpu":
        return jnp.asarray(values)[..., index]
    with jax.numpy_rank_promotion("allow"):
        return column_at(jnp.asarray(values)[..., None, :], jnp.asarray(index))


def running(operation: Any, values: Shaped[Array, "*n m"]) -> Any:
    """``operation.accumulate`` along the last axis, for ``xp.add``, ``multiply`` or ``maximum``.

    A TPU takes minutes to compile JAX's own for long arrays or 64 bits, so there each entry takes
    in those 1, 2, 4, ... places before it (Hillis & Steele 1986).
    """
    axis = values.ndim - 1
    if isinstance(operation, np.ufunc):
        return operation.accumulate(values, axis)
    if _devices.platform() != "tpu":
        own: Any = {jnp.add: lax.cumsum, jnp.multiply: lax.cumprod, jnp.maximum: lax.cummax}
        return own[operation](values, axis)
    place = lax.broadcasted_iota(np.int32, values.shape, axis)

    def double(step: jax.Array, found: jax.Array) -> jax.Array:
        shift = 1 << step.astype(np.int32)
        return jnp.where(place >= shift, operation(found, jnp.roll(found, shift, axis)), found)

    return lax.fori_loop(0, (values.shape[-1] - 1).bit_length(), double, values)


def sorted_with(values: Float[Any, "m"], codes: Int[Any, "m"]) -> tuple[Any, Any]:
    """Values >= 0 in order, each with its code. Those of code 0 are dropped, or else set to 0.

    A float32's bits sort as it does, and are quicker to sort and to compile.
    """
    if is_traced(values):
        values, is_narrow = jnp.where((codes > 0) & (values > 0), values, 0), values.dtype == "f4"
        keys: Any = lax.bitcast_convert_type(values, np.int32) if is_narrow else values
        keys, codes = lax.sort((keys, codes), is_stable=False)
        return lax.bitcast_convert_type(keys, np.float32) if is_narrow else keys, codes
    values, codes = values[codes > 0], codes[codes > 0]
    with np.errstate(over="ignore"):
        narrow = np.abs(values.astype(np.float32))
    if not (narrow == values).all():
        order = np.argsort(values)
        return values[order], codes[order]
    both = np.sort(narrow.view(np.uint32).astype(np.int64) << 32 | codes)
    return (both >> 32).astype(np.uint32).view(np.float32).astype(float), both & 0xFFFFFFFF


def unfused(tree: PyTree) -> PyTree:
    """The same arrays, which a GPU's compiler will not fuse with the steps that made them.

    It gives anything shaped like a softmax to Triton, and then searches for a tiling of all that
    leads up to it. After a long formula that search takes minutes.
    """
    return (
        lax.optimization_barrier(tree) if _devices.platform() == "gpu" and is_traced(tree) else tree
    )
