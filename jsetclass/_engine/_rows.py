"""The one map over rows. It runs a kernel on chunks of them: in NumPy, on devices, or traced."""

from collections.abc import Callable
from functools import partial
from threading import Lock
from typing import Any, Literal

import jax
import numpy as np

from jsetclass._arrays import PyTree, is_traced
from jsetclass._engine import _devices, _tiles
from jsetclass._engine._cores import side_by_side
from jsetclass._engine._placement import under_transform

Using = Literal["either", "numpy", "jax"]

# NumPy works fastest on about this many numbers, which a core's cache can keep.
NUMBERS_IN_CACHE = 2**18
# Where a chunk only bounds the memory in use, it may hold this many.
NUMBERS_AT_ONCE = 2**21
# Wide rows get up to four times as many, or the threads would mostly wait for the interpreter.
FEWEST_ROWS = 512
MOST_RUNS = 32
# Less work than this does not repay an accelerator for compiling a kernel.
FEWEST_BYTES_SENT = 2**26


def rows_in_cache(numbers_a_row: int) -> int:
    return max(NUMBERS_IN_CACHE // numbers_a_row, 1)


def rows_at_once(numbers_a_row: int) -> int:
    return max(NUMBERS_AT_ONCE // numbers_a_row, 1)


def chunks(n: int, length: int) -> list[slice]:
    """The cuts that ``map_rows`` makes. Work whose results are ragged takes them one by one."""
    return [slice(start, min(start + length, n)) for start in range(0, n, length)]


def _in_threads(
    function: Callable[[slice], Any], n: int, row_bytes: float, advance: Callable[[int], Any]
) -> list[Any]:
    """``function`` of each chunk, in order. Their length depends on no machine.

    A thread takes a run of chunks, since handing over each would cost as much as a light kernel.
    """
    length = 2 ** max(int(np.log2(8 * NUMBERS_IN_CACHE / max(row_bytes, 1))), 0)
    cuts = chunks(n, max(length, min(FEWEST_ROWS, 4 * length))) or [slice(0, 0)]
    runs, found = [cuts[run] for run in chunks(len(cuts), -(-len(cuts) // MOST_RUNS))], []
    for run, done in zip(runs, side_by_side(lambda run: [*map(function, run)], runs), strict=True):
        found += done
        advance(run[-1].stop - run[0].start)
    return found


def _room_for(n: int, like: np.ndarray) -> np.ndarray:
    return _tiles.aligned_empty((n, *like.shape[1:]), like.dtype)


def map_rows(
    kernel: Callable[[PyTree, PyTree], PyTree],
    rows: PyTree,
    shared: PyTree,
    row_bytes: float,
    advance: Callable[[int], Any] = int,
    *,
    using: Using = "either",
    summed: bool = False,
    out_bytes: int = 0,
    fused: bool = False,
) -> PyTree:
    """``kernel(chunk of rows, shared)`` for all rows. Outside a transform it gives NumPy arrays.

    Args:
        kernel: its results have a row axis first, unless they are ``summed``.
        rows: a pytree of arrays with a row axis first.
        shared: what every chunk needs.
        row_bytes: the kernel's working memory for one row.
        advance: called with the number of rows just done.
        using: what runs the kernel outside a transform. With ``"either"`` that is NumPy, but for
            large work on an accelerator. ``"numpy"`` keeps its 64 bits there too.
        summed: whether the chunks' results are added up. The kernel then gets a pair in place of
            the rows: those, and which of them are present and not padding.
        out_bytes: the size of a row's result, if that is large.
        fused: whether a compiled kernel streams through its rows, and so gains from more of them.
    """
    n = len(jax.tree.leaves(rows)[0])
    is_large = using == "either" and n * row_bytes >= FEWEST_BYTES_SENT and not _devices.on_cpu()
    is_in_program = is_traced(rows, shared) if using == "numpy" else under_transform(rows, shared)
    if using == "jax" or is_large or is_in_program:
        with _devices.full_precision(), jax.numpy_rank_promotion("allow"):
            if summed:
                return _tiles.summed(kernel, rows, shared, has_loops=using == "jax")
            tile = _tiles.rows_per_tile(row_bytes, fused)
            return _tiles.mapped(kernel, rows, shared, tile, out_bytes, advance)
    result: list[PyTree] = []
    lock = Lock()

    def of_chunk(chunk: slice) -> PyTree:
        own = jax.tree.map(lambda x: x[chunk], rows)
        if summed:
            return kernel((own, np.ones(chunk.stop - chunk.start, bool)), shared)
        found = kernel(own, shared)
        with lock:
            if not result:
                result.append(jax.tree.map(partial(_room_for, n), found))
        for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(found), strict=True):
            whole[chunk] = part
        return None

    sums = _in_threads(of_chunk, n, row_bytes, advance)
    return jax.tree.map(lambda *each: sum(each), *sums) if summed else result[0]
