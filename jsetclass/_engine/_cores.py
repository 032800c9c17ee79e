"""NumPy work, shared among the host's cores."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import copy_context
from functools import cache
from itertools import chain, islice
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

MOST_THREADS, MOST_RUNS = 8, 32
# NumPy works fastest on about this many numbers, which a core's cache can keep.
NUMBERS_IN_CACHE = 2**18
# Where a chunk only bounds the memory in use, it may hold this many.
NUMBERS_AT_ONCE = 2**21
# Wide rows get up to four times as many, or the threads would mostly wait for the interpreter.
FEWEST_ROWS = 512
# NumPy is quick along rows of so many numbers.
WIDE = 64


@cache
def cores() -> int:
    """Those that the process's affinity and its container's quota allow."""
    import joblib

    return joblib.cpu_count()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """For small products between kernels: idle BLAS threads spin, and take the kernels' cores."""
    return _thread_pools().limit(limits=1, user_api="blas")


def as_in_this_thread(function: Callable[..., Any]) -> Callable[..., Any]:
    """With the settings that a new thread does not inherit, the memory budget among them."""
    wide, device, errors = jax.enable_x64.value, jax.default_device.value, np.geterr()
    context = copy_context()

    def run(*arguments: Any) -> Any:
        with jax.enable_x64(wide), jax.default_device(device), np.errstate(**errors):
            return function(*arguments)

    return lambda *arguments: context.copy().run(run, *arguments)


def side_by_side(
    function: Callable[[Any], Any], items: Iterable[Any], workers: int | None = None
) -> Iterator[Any]:
    """``map`` on the host's cores, for work that is independent from item to item."""
    workers = workers or min(cores(), MOST_THREADS)
    items = iter(items)
    first = list(islice(items, 2))
    if len(first) < 2 or workers == 1:
        yield from map(function, chain(first, items))
        return
    # Until glibc has freed so large a block, it returns each item's temporaries to the system, and
    # faulting them in again can take four times as long as the work. This block is never touched.
    np.empty(NUMBERS_AT_ONCE)
    pool, function = ThreadPoolExecutor(workers), as_in_this_thread(function)
    running: deque[Future[Any]] = deque()
    try:
        # Only a few items are taken ahead, since each may be large.
        for item in chain(first, items):
            running.append(pool.submit(function, item))
            if len(running) > 2 * workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def rows_in_cache(numbers_a_row: int) -> int:
    return max(NUMBERS_IN_CACHE // numbers_a_row, 1)


def rows_at_once(numbers_a_row: int) -> int:
    return max(NUMBERS_AT_ONCE // numbers_a_row, 1)


def chunk_rows(row_bytes: float) -> int:
    """A power of two, for a kernel with this working memory. It depends on no machine."""
    length = 2 ** max(int(np.log2(8 * NUMBERS_IN_CACHE / row_bytes)), 0)
    return max(length, min(FEWEST_ROWS, 4 * length))


def in_runs(
    function: Callable[[slice], Any], n: int, length: int, advance: Callable[[int], Any] = int
) -> list[Any]:
    """``function`` of each chunk of n rows, in order.

    A thread takes a run of chunks, since handing over each would cost as much as a light kernel.
    """
    chunks = [slice(start, min(start + length, n)) for start in range(0, max(n, 1), length)]
    share, found = -(-len(chunks) // MOST_RUNS), []
    runs = [chunks[start : start + share] for start in range(0, len(chunks), share)]
    for run, results in zip(
        runs, side_by_side(lambda run: [*map(function, run)], runs), strict=True
    ):
        found += results
        advance(run[-1].stop - run[0].start)
    return found


def by_chunks(function: Callable[[slice], Any], n: int, width: int) -> list[Any]:
    """For a ``function`` that reads and writes so wide a table."""
    return in_runs(function, n, chunk_rows(16 * max(width, 1)))
