"""NumPy work, shared among the host's cores."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, lru_cache
from itertools import chain, islice
from threading import RLock
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

MOST_THREADS = 8
# NumPy is quick along rows of so many numbers.
WIDE = 64

# How many threads share the cores with this one, itself included.
_sharing = ContextVar("sharing", default=1)


@cache
def cores() -> int:
    """Those that the process's affinity and its container's quota allow."""
    import joblib

    return joblib.cpu_count()


@lru_cache(1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """They are sought again with more ``modules``, since an import may load another BLAS."""
    return ThreadpoolController()


_blas_limits: list[Any] = []
_blas_lock = RLock()  # the garbage collector may close a map while it is held


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For work between kernels or in threads: idle BLAS threads spin, and take their cores.

    The limit is the whole process's, so the last thread to leave restores what the first one found.
    """
    with _blas_lock:
        _blas_limits.append(_thread_pools(len(sys.modules)).limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:
            _blas_limits.pop().restore_original_limits()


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
    """``map`` on the host's cores, for work that is independent from item to item.

    A map within another gets its item's share of the cores.
    """
    workers = workers or max(min(cores(), MOST_THREADS) // _sharing.get(), 1)
    items = iter(items)
    first = list(islice(items, workers))
    if len(first) < 2:
        yield from map(function, chain(first, items))
        return
    # Until glibc has freed so large a block, it returns each item's temporaries to the system, and
    # faulting them in again can take four times as long as the work. This block is never touched.
    np.empty(2**21)

    def with_its_share(item: Any) -> Any:
        _sharing.set(_sharing.get() * len(first))
        return function(item)

    pool, work = ThreadPoolExecutor(workers), as_in_this_thread(with_its_share)
    running: deque[Future[Any]] = deque()
    with one_blas_thread():
        try:
            # Only a few items are taken ahead, since each may be large.
            for item in chain(first, items):
                running.append(pool.submit(work, item))
                if len(running) > 2 * workers:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
