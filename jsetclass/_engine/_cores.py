"""NumPy work, shared among the host's cores."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import copy_context
from functools import cache
from itertools import chain, islice
from typing import Any

from threadpoolctl import ThreadpoolController

MOST_THREADS = 8
# NumPy works fastest on about this many numbers, which a core's cache can keep.
NUMBERS_IN_CACHE = 2**18
# Where a chunk only bounds the memory in use, it may hold this many.
NUMBERS_AT_ONCE = 2**21
# Wide rows get up to four times as many, or the threads would mostly wait for the interpreter.
FEWEST_ROWS = 512


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """For small products between kernels: idle BLAS threads spin, and take the kernels' cores."""
    return _thread_pools().limit(limits=1, user_api="blas")


def side_by_side(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """``map`` on the host's cores, for NumPy work that is independent from item to item.

    Each item runs under the caller's memory budget.
    """
    items = iter(items)
    first = list(islice(items, 2))
    if len(first) < 2:
        yield from map(function, first)
        return
    workers = min(cores(), MOST_THREADS)
    pool = ThreadPoolExecutor(workers)
    running: deque[Future[Any]] = deque()
    try:
        # Only a few items are taken ahead, since each may be large.
        for item in chain(first, items):
            running.append(pool.submit(copy_context().run, function, item))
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


def by_chunks(function: Callable[[slice], Any], n: int, width: int) -> list[Any]:
    """``function`` of each chunk of n rows, in order. Where they end depends on no machine."""
    length = rows_in_cache(2 * max(width, 1))  # those read, and those written
    length = max(length, min(FEWEST_ROWS, 4 * length))
    chunks = [slice(start, start + length) for start in range(0, max(n, 1), length)]
    share = -(-len(chunks) // min(cores(), MOST_THREADS))
    runs = (chunks[start : start + share] for start in range(0, len(chunks), share))
    return list(chain.from_iterable(side_by_side(lambda run: list(map(function, run)), runs)))
