"""How ``map_rows`` runs a compiled kernel, tile by tile.

Rows go to the devices in chunks of a few fixed shapes, and a compiled loop works through as many
tiles of a chunk as hold rows. So a new row count rarely compiles, and no tile visits the host.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec as P

from jsetclass._arrays import PyTree
from jsetclass._engine import _devices
from jsetclass._engine._devices import device_count, mesh, on_cpu, replicate, shard, spread
from jsetclass._engine._memory import budget
from jsetclass._engine._placement import row_split, under_transform
from jsetclass._forks import refuse_fork

# On an accelerator, a chunk shrinks by this factor for as long as the rows fit.
SHRINK = 4
SHORTEST_CHUNK = 64
# The tile by which a chunk of a sum is measured.
SUMMED_ROWS = 2**12


class Tile(NamedTuple):
    bytes: int
    rows: int


# The most in one tile: what a CPU's cache or a TPU's own memory holds, or enough to fill a GPU. A
# TPU takes up to a second to compile each pass over many more rows.
TILES = {"cpu": Tile(2**22, 2**10), "tpu": Tile(2**24, 2**13), "gpu": Tile(2**29, 2**16)}


def rows_per_tile(row_bytes: float, fused: bool = False) -> int:
    """A power of two that suits the device and the budget.

    A ``fused`` kernel streams through its tile, so it gains from a larger one than the cache holds.
    """
    room, most = TILES.get(_devices.platform(), TILES["gpu"])
    room = min(room * (4 if fused else 1), TILES["gpu"].bytes, budget() // 4)
    return min(2 ** max(int(np.log2(room / row_bytes)), 0), most)


def _shapes(rows: PyTree, tile: int, out_bytes: int = 0) -> tuple[int, int]:
    """The rows of a tile and of a chunk, on each device.

    A CPU has one small shape, since padding costs it less than compiling. An accelerator's chunk is
    large and must be sent, so it is at most ``SHRINK`` times the rows.
    """
    leaves = jax.tree.leaves(rows)
    width = out_bytes + sum(4 * int(np.prod(x.shape[1:])) for x in leaves)
    room = min(2**22 if on_cpu() else 2**27, budget() // 4)
    length = tile * 2 ** int(np.clip(np.log2(room / (width * tile)), 0, 4))
    wanted = max(len(leaves[0]) / device_count(), SHORTEST_CHUNK)
    while not on_cpu() and length >= SHRINK * wanted:
        length //= SHRINK
    return min(tile, length), length


def _pack(
    rows: PyTree, start: int, stop: int, length: int, n_devices: int
) -> tuple[Any, np.ndarray]:
    """Split rows evenly into ``n_devices`` buffers of ``length`` rows, and count each one's."""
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


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX on a CPU can use without a copy."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _tile(rows: PyTree, index: int | jax.Array, tile: int) -> PyTree:
    return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, index * tile, tile), rows)


def _tile_by_tile(
    kernel: Callable[..., Any], tile: int, count: int | jax.Array, rows: PyTree, shared: PyTree
) -> PyTree:
    """The kernel on the first ``count`` rows. A last tile that would overhang is moved back."""
    length = len(jax.tree.leaves(rows)[0])
    shapes = jax.eval_shape(kernel, _tile(rows, 0, tile), shared)

    def step(index: int | jax.Array, done: PyTree) -> PyTree:
        write = partial(lax.dynamic_update_slice_in_dim, start_index=index * tile, axis=0)
        return jax.tree.map(write, done, kernel(_tile(rows, index, tile), shared))

    empty = jax.tree.map(lambda s: jnp.zeros((length, *s.shape[1:]), s.dtype), shapes)
    return lax.fori_loop(0, -(-count // tile), step, empty)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _map_chunk(
    kernel: Callable[..., Any], tile: int, devices: Mesh | None, chunk: PyTree, shared: PyTree
) -> PyTree:
    def local(chunk: PyTree, shared: PyTree) -> PyTree:
        rows, count = chunk
        if len(jax.tree.leaves(rows)[0]) == tile:
            return kernel(rows, shared)
        return _tile_by_tile(kernel, tile, count[0], rows, shared)

    return spread(local, devices)(chunk, shared)


def padded(x: jax.Array, multiple: int) -> jax.Array:
    """With copies of its last row, up to a multiple of so many rows."""
    return jnp.pad(x, [(0, -len(x) % multiple)] + [(0, 0)] * (x.ndim - 1), mode="edge")


def padded_length(n: int) -> int:
    """The next of 0, 16, 24, 32, 48, 64, ...: similar row counts then share compiled code."""
    step = 2 ** max(n.bit_length() - 2, 3)
    return max(-(-n // step) * step, 16) if n else 0


def on_each_device(
    function: Callable[[Any, Any], Any], rows: PyTree, shared: PyTree, summed: bool = False
) -> PyTree:
    """In a program whose rows are split over devices, each device takes its own."""
    split = row_split.get()
    n = len(jax.tree.leaves(rows)[0])
    if split is None or not n or (summed and n % split.num_devices):
        return function(rows, shared)
    rows = jax.tree.map(partial(padded, multiple=split.num_devices), rows)

    def local(rows: PyTree, shared: PyTree) -> PyTree:
        token = row_split.set(None)
        try:
            result = function(rows, shared)
        finally:
            row_split.reset(token)
        return lax.psum(result, split.spec[0]) if summed else result

    out = P() if summed else split.spec
    found = jax.shard_map(
        local, mesh=split.mesh, in_specs=(split.spec, P()), out_specs=out, check_vma=False
    )(rows, shared)
    return found if summed else jax.tree.map(lambda x: x[:n], found)


def _map_traced(kernel: Callable[..., Any], most: int, rows: PyTree, shared: PyTree) -> PyTree:
    n = len(jax.tree.leaves(rows)[0])
    if n <= most:
        return kernel(rows, shared)
    tile = _even_tile(n, most)
    # A TPU is slow to compile the reshapes below. A CPU has many tiles, and without them its
    # gradient would pass over all rows for each.
    if not on_cpu():
        return _tile_by_tile(kernel, tile, n, rows, shared)

    def split(x: jax.Array) -> jax.Array:
        return padded(x, tile).reshape(-(-n // tile), tile, *x.shape[1:])

    tiles = lax.map(lambda part: kernel(part, shared), jax.tree.map(split, rows))
    return jax.tree.map(lambda x: x.reshape(len(x) * tile, *x.shape[2:])[:n], tiles)


def vector_width() -> int:
    """The numbers in a vector register. A TPU is slow to compile reshapes that cut across them."""
    return 16 if on_cpu() else 128


def _even_tile(n: int, most: int) -> int:
    """The least tile, in whole vector registers, that takes no more turns than ``most`` would."""
    turns = max(-(-n // most), 1)
    width = vector_width()
    return min(most, width * max(-(-n // (width * turns)), 1))


def mapped(
    kernel: Callable[[Any, Any], Any],
    rows: PyTree,
    shared: PyTree,
    tile: int,
    out_bytes: int,
    advance: Callable[[int], Any],
) -> PyTree:
    if under_transform(rows, shared):
        arrays = jax.tree.map(jnp.asarray, (rows, shared))
        return on_each_device(partial(_map_traced, kernel, tile), *arrays)
    n = len(jax.tree.leaves(rows)[0])
    refuse_fork()
    devices = mesh()
    n_devices = device_count()
    tile, length = _shapes(rows, tile, out_bytes)
    if n <= length and devices is None and on_cpu():
        # A compiled call takes NumPy arrays in a fraction of device_put's time.
        with jax.transfer_guard_host_to_device("allow"):
            found = _map_chunk(kernel, tile, None, _pack(rows, 0, n, length, 1), shared)
        advance(n)
        return jax.tree.map(lambda part: np.asarray(part)[:n].copy(), found)
    shared = replicate(shared, devices)

    def launch(start: int) -> tuple[int, np.ndarray, Any]:
        packed, counts = _pack(rows, start, min(n, start + length * n_devices), length, n_devices)
        return (
            start,
            counts,
            _map_chunk(kernel, tile, devices, shard((packed, counts), devices), shared),
        )

    def collect(start: int, counts: np.ndarray, parts: PyTree) -> None:
        for target, part in zip(jax.tree.leaves(result), jax.tree.leaves(parts), strict=True):
            buffers = np.asarray(part).reshape(n_devices, length, *part.shape[1:])
            for buffer, count, stop in zip(buffers, counts, start + np.cumsum(counts), strict=True):
                target[stop - count : stop] = buffer[:count]
        advance(int(counts.sum()))

    running = launch(0)
    result = jax.tree.map(lambda x: aligned_empty((n, *x.shape[1:]), x.dtype), running[2])
    for start in range(length * n_devices, n, length * n_devices):
        # The next chunk is under way before we wait for this one.
        finished, running = running, launch(start)
        collect(*finished)
    collect(*running)
    return result


def _sum_traced(kernel: Callable[[Any, Any], PyTree], rows: PyTree, shared: PyTree) -> PyTree:
    """A TPU takes the rows tile by tile, and other devices all at once."""
    n = len(jax.tree.leaves(rows)[0])
    tile = TILES["tpu"].rows
    if _devices.platform() != "tpu" or n <= tile:
        return kernel((rows, jnp.ones(n, bool)), shared)
    by_column = jax.tree.map(jnp.transpose, rows)  # or a narrow table is padded to 128 columns

    def of_tile(index: Any) -> PyTree:
        # The last tile is moved back so as not to overhang, and then begins with counted rows.
        take = partial(lax.dynamic_slice_in_dim, start_index=index * tile, slice_size=tile, axis=-1)
        present = jnp.arange(tile) >= (index + 1) * tile - n
        return kernel((jax.tree.map(lambda x: take(x).T, by_column), present), shared)

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_tile, 0))
    return lax.fori_loop(
        0, -(-n // tile), lambda i, total: jax.tree.map(jnp.add, total, of_tile(i)), nothing
    )


@partial(jax.jit, static_argnums=(0, 1), donate_argnums=4)
def _add_chunk(
    kernel: Callable[..., Any], devices: Mesh | None, chunk: PyTree, shared: PyTree, total: PyTree
) -> PyTree:
    def local(chunk: PyTree, shared: PyTree) -> PyTree:
        rows, count = chunk
        return kernel((rows, jnp.arange(len(jax.tree.leaves(rows)[0])) < count[0]), shared)

    found = spread(local, devices, summed=True)(chunk, shared)
    return found if total is None else jax.tree.map(jnp.add, total, found)


def summed(kernel: Callable[..., PyTree], rows: PyTree, shared: PyTree, has_loops: bool) -> PyTree:
    """From the host the kernel gets whole chunks, since each call makes all the sums anew.

    The compiler can split a sum over devices by itself, unless it ``has_loops`` over the rows.
    """
    if under_transform(rows, shared):
        if not has_loops and _devices.platform() != "tpu":
            return _sum_traced(kernel, rows, shared)
        return on_each_device(partial(_sum_traced, kernel), rows, shared, summed=True)
    refuse_fork()
    n, devices, n_devices = len(jax.tree.leaves(rows)[0]), mesh(), device_count()
    length, shared, total = _shapes(rows, SUMMED_ROWS)[1], replicate(shared, devices), None
    for start in range(0, max(n, 1), length * n_devices):
        chunk = _pack(rows, start, min(n, start + length * n_devices), length, n_devices)
        total = _add_chunk(kernel, devices, shard(chunk, devices), shared, total)
    return jax.device_get(total)
