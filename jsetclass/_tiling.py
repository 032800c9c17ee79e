"""Tiling and device placement, shared by all kernels.

Rows go to the devices in chunks of one fixed shape, and a compiled loop works through as many
tiles of a chunk as hold rows. So a new row count compiles nothing, and no tile visits the host.
"""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jsetclass._checks import Array, is_traced

# GPUs and TPUs round matrix products to fewer bits unless asked not to.
matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
einsum = partial(jnp.einsum, precision=lax.Precision.HIGHEST)

_budget: ContextVar[int | None] = ContextVar("jsetclass_memory_budget", default=None)


def _parse_size(size: int | float | str) -> int:
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)i?b?\s*", str(size).lower())
    count = int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " ")) if found else 0
    if count < 2**20:
        raise ValueError(
            f"the memory budget is {size!r}; give at least 1 MB, in bytes or like '2GB'"
        )
    return count


@contextmanager
def memory_budget(size: int | float | str) -> Iterator[None]:
    """Limit the working memory of each device, inside a ``with`` block.

    ``size`` is in bytes, or text such as ``"2GB"``. Tiles shrink to fit it, and a request whose
    draws or grid cannot fit is refused. Outside such a block the budget is the environment
    variable ``JSETCLASS_MEMORY``, or else half of the device's memory.
    """
    token = _budget.set(_parse_size(size))
    try:
        yield
    finally:
        _budget.reset(token)


def budget() -> int:
    if chosen := _budget.get():
        return chosen
    if text := os.environ.get("JSETCLASS_MEMORY"):
        return _parse_size(text)
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit // 2
    return (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
        if hasattr(os, "sysconf")
        else 2**32
    )


def require_memory(what: str, size: float, remedy: str) -> None:
    if size > budget():
        raise ValueError(
            f"{what} needs {size / 2**20:,.0f} MB, over the memory limit of "
            f"{budget() / 2**20:,.0f} MB; {remedy}, or raise the limit with "
            "jsetclass.memory_budget or JSETCLASS_MEMORY"
        )


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def concurrent_batches() -> int:
    """How many single-threaded computations to keep running."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return min(cores, 16) if on_cpu() and jax.local_device_count() == 1 else 1


@cache
def quick_compile() -> dict[str, Any]:
    """Options that halve a CPU's time to compile NUTS, whose small steps run no slower for it."""
    options: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
    }
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:  # another XLA release may not know them
        return {}
    return options if on_cpu() else {}


def float_type() -> np.dtype:
    """float32, unless the caller has switched JAX to 64 bits."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


@jax.jit
def _probe() -> bool:
    return False


def under_transform(*trees: Any) -> bool:
    """Whether a caller's ``jit`` or ``vmap`` is tracing us, even with only constant arguments."""
    return is_traced(trees) or is_traced(_probe())


def rows_per_tile(row_bytes: float, fused: bool = False) -> int:
    """A power of two: cache-sized on a CPU, large enough to fill an accelerator.

    A ``fused`` kernel streams through its tile, so it gains from a larger one than the cache holds.
    """
    room = min((2**24 if fused else 2**22) if on_cpu() else 2**29, budget() // 4)
    return 2 ** int(np.clip(np.log2(room / row_bytes), 0, 10 if on_cpu() else 16))


def mesh(across_hosts: bool = False) -> Mesh | None:
    """The devices that share the work; ``None`` for just one."""
    devices = jax.devices() if across_hosts else jax.local_devices()
    return Mesh(np.array(devices), ("rows",)) if len(devices) > 1 else None


def shard(tree: Any, devices: Mesh | None) -> Any:
    """Split the first axis of this host's arrays over its devices."""
    if devices is None:
        return tree
    sharding = NamedSharding(devices, P("rows"))
    return jax.tree.map(lambda x: jax.make_array_from_process_local_data(sharding, x), tree)


def _replicate(tree: Any, devices: Mesh | None) -> Any:
    """Send what every chunk needs just once."""
    return jax.device_put(tree, devices and NamedSharding(devices, P()))


def spread(
    function: Callable[..., Any], devices: Mesh | None, summed: bool = False
) -> Callable[..., Any]:
    """Run ``function(rows, shared)`` on each device's rows; join the results, or sum them."""
    if devices is None:
        return function

    def local(rows: Any, shared: Any) -> Any:
        result = function(rows, shared)
        return lax.psum(result, "rows") if summed else result

    out = P() if summed else P("rows")
    return jax.shard_map(
        local, mesh=devices, in_specs=(P("rows"), P()), out_specs=out, check_vma=False
    )


def gather_hosts(array: np.ndarray) -> np.ndarray:
    """Every host's array, stacked. It travels as bytes, so float64 survives 32-bit devices."""
    raw = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    gathered = np.asarray(multihost_utils.process_allgather(raw))
    return gathered.view(array.dtype).reshape(-1, *array.shape)


def sum_hosts(array: np.ndarray, across_hosts: bool) -> np.ndarray:
    return gather_hosts(array).sum(axis=0) if across_hosts else array


def _chunk_length(rows: Any, tile: int, out_bytes: int = 0) -> int:
    width = out_bytes + sum(4 * int(np.prod(x.shape[1:])) for x in jax.tree.leaves(rows))
    room = min(2**22 if on_cpu() else 2**27, budget() // 4)
    return tile * int(np.clip(room // (width * tile), 1, 16))


def _pack(rows: Any, start: int, stop: int, length: int, n_devices: int) -> tuple[Any, np.ndarray]:
    """Deal rows evenly into ``n_devices`` buffers of ``length`` rows, and count each one's."""
    edges = np.linspace(start, stop, n_devices + 1).astype(int)

    def pack(x: np.ndarray) -> np.ndarray:
        dtype = jax.dtypes.canonicalize_dtype(x.dtype)
        if stop - start == n_devices * length:
            return np.asarray(x[start:stop], dtype)
        packed = np.zeros((n_devices, length, *x.shape[1:]), dtype)
        for buffer, low, high in zip(packed, edges, edges[1:], strict=False):
            buffer[: high - low] = x[low:high]
        return packed.reshape(-1, *x.shape[1:])

    return jax.tree.map(pack, rows), np.diff(edges).astype(np.int32)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX on a CPU can use without a copy."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _tile(rows: Any, index: Array, tile: int) -> Any:
    return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, index * tile, tile), rows)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _map_chunk(
    kernel: Callable[..., Any], tile: int, devices: Mesh | None, chunk: Any, shared: Any
) -> Any:
    def local(chunk: Any, shared: Any) -> Any:
        rows, count = chunk
        length = len(jax.tree.leaves(rows)[0])
        if length == tile:
            return kernel(rows, shared)
        shapes = jax.eval_shape(kernel, _tile(rows, 0, tile), shared)

        def step(index: Array, done: Any) -> Any:
            write = partial(lax.dynamic_update_slice_in_dim, start_index=index * tile, axis=0)
            return jax.tree.map(write, done, kernel(_tile(rows, index, tile), shared))

        empty = jax.tree.map(lambda s: jnp.zeros((length, *s.shape[1:]), s.dtype), shapes)
        return lax.fori_loop(0, -(-count[0] // tile), step, empty)

    return spread(local, devices)(chunk, shared)


def _map_traced(kernel: Callable[..., Any], rows: Any, shared: Any, n: int, tile: int) -> Any:
    if n <= tile:
        return kernel(rows, shared)

    def split(x: Array) -> Array:
        padding = [(0, -n % tile)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(-1, tile, *x.shape[1:])

    tiles = lax.map(lambda part: kernel(part, shared), jax.tree.map(split, rows))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:n], tiles)


def map_rows(
    kernel: Callable[[Any, Any], Any],
    rows: Any,
    shared: Any,
    row_bytes: float,
    out_bytes: int = 0,
    progress: Callable[[int], Any] | None = None,
    fused: bool = False,
) -> Any:
    """Apply ``kernel(tile of rows, shared)`` to all rows, on all of this host's devices.

    ``rows`` and the result are pytrees of arrays with a row axis first. ``row_bytes`` is the
    kernel's working memory for one row, and ``out_bytes`` its result's size if that is large.
    The result is NumPy arrays, except under a transform.
    """
    n = len(jax.tree.leaves(rows)[0])
    tile = rows_per_tile(row_bytes, fused)
    if under_transform(rows, shared):
        return _map_traced(
            kernel, jax.tree.map(jnp.asarray, rows), jax.tree.map(jnp.asarray, shared), n, tile
        )
    devices = mesh()
    n_devices = jax.local_device_count()
    length = _chunk_length(rows, tile, out_bytes)
    shared = _replicate(shared, devices) if n > length else shared

    def launch(start: int) -> tuple[int, np.ndarray, Any]:
        packed, counts = _pack(rows, start, min(n, start + length * n_devices), length, n_devices)
        return (
            start,
            counts,
            _map_chunk(kernel, tile, devices, shard((packed, counts), devices), shared),
        )

    def collect(start: int, counts: np.ndarray, parts: Any) -> None:
        for target, part in zip(jax.tree.leaves(result), jax.tree.leaves(parts), strict=True):
            buffers = np.asarray(part).reshape(n_devices, length, *part.shape[1:])
            for buffer, count, stop in zip(buffers, counts, start + np.cumsum(counts), strict=True):
                target[stop - count : stop] = buffer[:count]
        if progress:
            progress(int(counts.sum()))

    running = launch(0)
    result = jax.tree.map(lambda x: _aligned((n, *x.shape[1:]), x.dtype), running[2])
    for start in range(length * n_devices, n, length * n_devices):
        # The next chunk is under way before we wait for this one.
        finished = running
        running = launch(start)
        collect(*finished)
    collect(*running)
    return result


@partial(jax.jit, static_argnums=(0, 1, 2), donate_argnums=5)
def _add_chunk(
    kernel: Callable[..., Any],
    tile: int,
    devices: Mesh | None,
    chunk: Any,
    shared: Any,
    totals: Array,
) -> Array:
    def local(chunk: Any, shared: Any) -> Array:
        (rows, count), total = chunk

        def step(index: Array, total: Array) -> Array:
            present = index * tile + jnp.arange(tile) < count[0]
            return kernel(total, _tile(rows, index, tile), present, shared)

        return lax.fori_loop(0, -(-count[0] // tile), step, total)

    return spread(local, devices)((chunk, totals), shared)


@partial(jax.jit, static_argnums=(0, 1))
def _no_counts(size: int, devices: Mesh | None) -> Array:
    return spread(lambda *_: jnp.zeros(size, jnp.int32), devices)((), ())


@partial(jax.jit, static_argnums=0)
def _sum_devices(devices: Mesh | None, totals: Array) -> Array:
    return spread(lambda total, _: total, devices, summed=True)(totals, ())


def count_rows(
    kernel: Callable[..., Array],
    rows: Any,
    shared: Any,
    size: int,
    row_bytes: float,
    across_hosts: bool = False,
) -> Array:
    """Integer counts (size,), built by ``kernel(counts, tile of rows, present, shared)``.

    ``present`` is false for padding. Counts stay on each device until they are summed, once.
    They are flat because a reshape inside the loop would copy them all for every tile.
    """
    n = len(jax.tree.leaves(rows)[0])
    tile = rows_per_tile(row_bytes)
    if under_transform(rows, shared):
        padded = jax.tree.map(lambda x: jnp.pad(x, (0, tile - n % tile)), rows)
        return _add_chunk(
            kernel, tile, None, (padded, jnp.array([n])), shared, _no_counts(size, None)
        )
    devices = mesh()
    n_devices = jax.local_device_count()
    length = _chunk_length(rows, tile)
    shared = _replicate(shared, devices) if n > length else shared
    totals = _no_counts(size, devices)
    for start in range(0, n, length * n_devices):
        chunk = _pack(rows, start, min(n, start + length * n_devices), length, n_devices)
        totals = _add_chunk(kernel, tile, devices, shard(chunk, devices), shared, totals)
    if across_hosts and (everywhere := mesh(across_hosts)):
        parts = [part.data for part in totals.addressable_shards]
        sharding = NamedSharding(everywhere, P("rows"))
        totals = jax.make_array_from_single_device_arrays(
            (everywhere.size * size,), sharding, parts
        )
        devices = everywhere
    return _sum_devices(devices, totals).addressable_data(0) if devices else totals
