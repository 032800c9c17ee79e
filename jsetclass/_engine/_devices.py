"""The devices and hosts that share the work, and how arrays get to them."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P

from jsetclass._arrays import PyTree


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def concurrent_batches() -> int:
    """How many single-threaded computations to keep running."""
    return min(_cores(), 16) if on_cpu() and jax.local_device_count() == 1 else 1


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


def mesh(across_hosts: bool = False) -> Mesh | None:
    """The devices that share the work; ``None`` for just one."""
    devices = jax.devices() if across_hosts else jax.local_devices()
    return Mesh(np.array(devices), ("rows",)) if len(devices) > 1 else None


def shard(tree: PyTree, devices: Mesh | None) -> PyTree:
    """Split the first axis of this host's arrays over its devices."""
    if devices is None:
        return tree
    sharding = NamedSharding(devices, P("rows"))
    return jax.tree.map(lambda x: jax.make_array_from_process_local_data(sharding, x), tree)


def replicate(tree: PyTree, devices: Mesh | None) -> PyTree:
    """Send what every chunk needs just once."""
    return jax.device_put(tree, devices and NamedSharding(devices, P()))


def spread(
    function: Callable[..., Any], devices: Mesh | None, summed: bool = False
) -> Callable[..., Any]:
    """Run ``function(rows, shared)`` on each device's rows; join the results, or sum them."""
    if devices is None:
        return function

    def local(rows: PyTree, shared: PyTree) -> PyTree:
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


def sum_hosts(array: Any, across_hosts: bool) -> np.ndarray:
    """The sum of every host's array, or this host's own."""
    return gather_hosts(array).sum(axis=0) if across_hosts else array


def side_by_side(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """``map`` on the host's cores, for NumPy work that is independent from item to item."""
    workers = min(_cores(), 8)
    pool = ThreadPoolExecutor(workers)
    running: deque[Future[Any]] = deque()
    try:
        # Only a few items are taken ahead, since each may be large.
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > 2 * workers:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
