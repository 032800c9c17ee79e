"""Running many independent jobs, such as Markov chains, each of which is many small steps.

A CPU takes them one after another on each core, since jobs in lockstep wait for the slowest. An
accelerator takes a batch in lockstep, since a step costs it no more for many jobs than for one.
"""

import re
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from threading import Lock, Thread
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from jsetclass._arrays import Array, PyTree
from jsetclass._engine import _devices
from jsetclass._engine._batches import in_any_member, is_laid_out_by_compiler
from jsetclass._engine._cores import as_in_this_thread, side_by_side
from jsetclass._engine._hosts import sum_hosts
from jsetclass._engine._memory import budget
from jsetclass._engine._placement import under_transform
from jsetclass._engine._tiles import on_each_device, padded

# From the host, an accelerator's batch is a power of two between these, so that few sizes compile.
FEWEST_IN_LOCKSTEP = 256
MOST_IN_LOCKSTEP = 4096
# In a compiled program's text: the steps that XLA leaves to a library or to its runtime.
NOT_MACHINE_CODE = re.compile(r"kind=kCustom| (custom-call|scatter|sort|fft|convolution)\(")
_LAPACK = Lock()
_SLOTS = Lock()


def _shapes(tree: PyTree) -> tuple[Any, tuple[Any, ...]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _once(make: Callable[[], Any], *key: Hashable) -> Any:
    """What ``make`` gave for this key. A second thread waits for the first to finish it."""
    with _SLOTS:
        slot = _devices.compiled_slot(*key)
        slot += [] if slot else [Lock()]
    with slot[0]:
        if len(slot) == 1:
            slot.append(make())
    return slot[1]


def suits_one_kernel(step: Callable[..., Any], static: Hashable, *arguments: PyTree) -> bool:
    """Whether a loop over ``step(static, job, shared)`` can be ``in_one_kernel``.

    Under a caller's ``jit`` a failure could not be caught, so the step is compiled alone to see.
    """
    if not _devices.on_cpu() or is_laid_out_by_compiler():
        return False
    structure, shapes = _shapes(arguments)

    def look() -> bool:
        like = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*own) for own in shapes])
        unoptimised: Any = {"xla_backend_optimization_level": 0}
        with jax.numpy_rank_promotion("allow"), _devices.full_precision():
            text = _one_job.lower(step, static, *like).compile(unoptimised).as_text()
        return text is not None and not NOT_MACHINE_CODE.search(text)

    def in_a_thread() -> bool:
        with ThreadPoolExecutor(1) as pool:  # where the caller's trace and mesh do not reach
            return pool.submit(as_in_this_thread(look)).result()

    return _once(in_a_thread, suits_one_kernel, step, static, structure, shapes)


def in_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, which a CPU runs as one piece of machine code.

    Otherwise each small step is a call from XLA's runtime, which takes longer than its arithmetic.
    This rests on an experimental name in JAX and a private hint to XLA, and only saves time.
    """
    try:
        from jax.experimental.scheduling_groups import xla_metadata_call

        # XLA aborts the process if such a kernel has an unused argument, so all are handed back.
        kernel = xla_metadata_call(
            lambda *given: (function(*given), given), xla_cpu_small_call="true", inlineable="false"
        )
    except (ImportError, TypeError):
        return function
    return lambda *given: lax.optimization_barrier(kernel(*given))[0]


def _for_threads(lowered: Any, options: Any) -> Callable[..., PyTree]:
    """It is compiled ahead of the threads that run it, which would each compile their own."""
    text = lowered.as_text()
    if "xla_cpu_small_call" in text and "custom_call" in text:
        # XLA would say so too, but also on standard error.
        raise jax.errors.JaxRuntimeError("one kernel cannot call a library")
    compiled = lowered.compile(options)

    def run(*arguments: PyTree) -> PyTree:
        with jax.transfer_guard("allow"):
            return jax.tree.map(np.asarray, compiled(*arguments))

    def run_alone(*arguments: PyTree) -> PyTree:
        with _LAPACK:
            return run(*arguments)

    # A user's model may call LAPACK, and two such calls at once can deadlock.
    return run_alone if "lapack_" in text else run


def call_compiled(function: Callable[..., Any], static: Hashable, *arguments: PyTree) -> PyTree:
    """``function(static, *arguments)`` on one device, from any thread, with NumPy results.

    The compiled code is quick to make, and is dropped when it has long been unused.
    """

    def compiled() -> Callable[..., PyTree]:
        lowered = jax.jit(partial(function, static)).lower(*arguments)
        return _for_threads(lowered, _devices.quick_compile())

    return _once(compiled, function, static, *_shapes(arguments))(*arguments)


def compiled_for_threads(
    batch: Callable[[PyTree, PyTree], PyTree], jobs: PyTree, shared: PyTree, options: Any = None
) -> Callable[[PyTree, PyTree], PyTree]:
    """``batch(jobs, shared)`` from NumPy to NumPy, with the jobs split over this host's devices."""
    devices = _devices.mesh()

    def placed(jobs: PyTree, shared: PyTree) -> tuple[PyTree, PyTree]:
        if devices is None:
            return jobs, shared  # A compiled call takes NumPy arrays faster than device_put.
        return _devices.shard(jobs, devices), _devices.replicate(shared, devices)

    lowered = jax.jit(_devices.spread(batch, devices)).lower(*placed(jobs, shared))
    run = _for_threads(lowered, options)
    return lambda jobs, shared: run(*placed(jobs, shared))


def meanwhile(task: Callable[[], Any], *key: PyTree) -> None:
    """Start a task whose only use is to compile, once for these shapes, if a core is free."""

    def quietly() -> None:
        with suppress(Exception):  # The real call raises it again.
            task()

    if _devices.concurrent_batches() > 1:
        _once(lambda: Thread(target=as_in_this_thread(quietly)).start(), meanwhile, *_shapes(key))


class JobKind(NamedTuple):
    """One job is ``kernel(static, job, shared)``, and takes so many ``bytes`` while it runs."""

    kernel: Callable[..., PyTree]
    static: Hashable
    bytes: float
    in_turn: int  # how many a CPU's core takes in one call
    one_kernel: bool  # whether to try ``in_one_kernel``. Under a transform it must be known to suit


@partial(jax.jit, static_argnums=(0, 1))
def _one_job(
    kernel: Callable[..., PyTree], static: Hashable, job: PyTree, shared: PyTree
) -> PyTree:
    """So that a kernel is traced once, however many loops run it."""
    return kernel(static, job, shared)


def _batch(kind: JobKind, work: tuple[PyTree, Bool[Array, "J"]], shared: PyTree) -> PyTree:
    """Jobs in turn, or in lockstep."""
    one_job = partial(_one_job, kind.kernel, kind.static)

    def if_wanted(shared: PyTree, item: tuple[PyTree, Array]) -> PyTree:
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_job, item[0], shared))
        return lax.cond(in_any_member(item[1]), lambda: one_job(item[0], shared), lambda: nothing)

    def in_turn(work: PyTree, shared: PyTree) -> PyTree:
        return lax.map(partial(if_wanted, shared), work)

    with jax.numpy_rank_promotion("allow"), _devices.full_precision():
        if not _devices.on_cpu():
            return jax.vmap(one_job, (0, None))(work[0], shared)
        return (in_one_kernel(in_turn) if kind.one_kernel else in_turn)(work, shared)


def _widest(kind: JobKind) -> int:
    return int(np.clip(budget() // (4 * kind.bytes), 1, MOST_IN_LOCKSTEP))


def _map_traced(kind: JobKind, work: tuple[PyTree, Array], shared: PyTree) -> PyTree:
    count = len(work[1])
    if _devices.on_cpu() or count <= _widest(kind):
        return _batch(kind, work, shared)
    width = -(-count // -(-count // _widest(kind)))
    batches = jax.tree.map(lambda x: padded(x, width).reshape(-1, width, *x.shape[1:]), work)
    found = lax.map(lambda batch: _batch(kind, batch, shared), batches)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)


def _compiled_batch(kind: JobKind, work: PyTree, shared: PyTree) -> Callable[..., PyTree]:
    def compiled(kind: JobKind) -> Callable[..., PyTree]:
        return compiled_for_threads(partial(_batch, kind), work, shared, _devices.quick_compile())

    if kind.one_kernel and _devices.on_one_cpu():
        with suppress(jax.errors.JaxRuntimeError):
            return compiled(kind)
    return compiled(kind._replace(one_kernel=False))


def map_jobs(
    kind: JobKind,
    jobs: PyTree,
    wanted: Bool[Array, "*J"],
    shared: PyTree,
    across_hosts: bool = False,
) -> PyTree:
    """The result of each ``wanted`` job, of which there must be one. The others' mean nothing.

    The first axes of ``jobs`` broadcast to those of ``wanted``, which the result has too. It is
    NumPy arrays, except under a transform. With ``across_hosts``, every host gives all jobs, and
    runs its share of them.
    """
    shape = wanted.shape
    if under_transform():
        jobs = jax.tree.map(lambda x: jnp.broadcast_to(x, shape + x.shape[len(shape) :]), jobs)
        work = jax.tree.map(lambda x: jnp.reshape(x, (-1, *x.shape[len(shape) :])), (jobs, wanted))
        found = on_each_device(partial(_map_traced, kind), work, jax.tree.map(jnp.asarray, shared))
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), found)

    size = kind.in_turn
    if not _devices.on_cpu():
        size = min(max(2 ** (wanted.size - 1).bit_length(), FEWEST_IN_LOCKSTEP), _widest(kind))
    size *= _devices.device_count()
    own = np.flatnonzero(wanted)
    count = len(own)
    place = np.unravel_index(own[np.arange(count + -count % size) % count], shape)
    leaves, structure = jax.tree.flatten(jobs)
    leaves = [
        x[tuple(i if n > 1 else 0 * i for i, n in zip(place, x.shape, strict=False))]
        for x in leaves
    ]
    leaves = [x.astype(jax.dtypes.canonicalize_dtype(x.dtype), copy=False) for x in leaves]

    def work_from(start: int) -> tuple[PyTree, np.ndarray]:
        batch = jax.tree.unflatten(structure, [x[start : start + size] for x in leaves])
        return batch, np.arange(start, start + size) < count

    example = (work_from(0), shared)
    run = _once(partial(_compiled_batch, kind, *example), kind._replace(bytes=0), *_shapes(example))

    def of_batch(number: int) -> tuple[PyTree, np.ndarray]:
        batch, is_own = work_from(number * size)
        is_own &= not across_hosts or number % jax.process_count() == jax.process_index()
        return run((batch, is_own), shared), is_own

    batches = side_by_side(of_batch, range(-(-count // size)), _devices.concurrent_batches())
    found, is_made = zip(*batches, strict=True)
    made = np.flatnonzero(np.concatenate(is_made))

    def gathered(*parts: np.ndarray) -> np.ndarray:
        result = np.zeros((wanted.size, *parts[0].shape[1:]), parts[0].dtype)
        result[own[made]] = np.concatenate(parts)[made]
        result = sum_hosts(result, across_hosts).astype(result.dtype, copy=False)
        return result.reshape(shape + result.shape[1:])

    return jax.tree.map(gathered, *found)
