"""Running many independent jobs, such as Markov chains, each of which is one long loop.

A CPU takes them one after another on each core, since jobs in lockstep wait for the slowest. An
accelerator takes a batch in lockstep, since a step costs it no more for many jobs than for one.
"""

import re
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from threading import Lock
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool

from jsetclass._arrays import Array, PyTree
from jsetclass._engine import _devices
from jsetclass._engine._batches import in_any_member, is_laid_out_by_compiler
from jsetclass._engine._hosts import sum_hosts
from jsetclass._engine._memory import budget
from jsetclass._engine._placement import under_transform
from jsetclass._engine._tiles import on_each_device, padded

MOST_IN_LOCKSTEP = 1024
# In a compiled program's text: the steps that XLA leaves to a library or to its runtime.
NOT_MACHINE_CODE = re.compile(r"kind=kCustom| (custom-call|scatter|sort|fft|convolution)\(")
_LAPACK = Lock()


def suits_one_kernel(step: Callable[..., Any], *arguments: PyTree) -> bool:
    """Whether a loop over this step can be ``in_one_kernel``.

    Under a caller's ``jit`` a failure could not be caught, so the step is compiled alone to see.
    """
    if not _devices.on_cpu() or is_laid_out_by_compiler():
        return False
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    verdict = _devices.compiled_slot(suits_one_kernel, step, structure, shapes)

    def look() -> int:
        text = jax.jit(step).lower(*jax.tree.unflatten(structure, shapes)).compile().as_text()
        verdict.append(text is not None and not NOT_MACHINE_CODE.search(text))
        return 1

    if not verdict:
        run_in_threads([look], int)  # where the caller's trace and mesh do not reach
    return verdict[0]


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


def compiled_for_threads(
    batch: Callable[[PyTree, PyTree], PyTree], jobs: PyTree, shared: PyTree, options: Any = None
) -> Callable[[PyTree, PyTree], PyTree]:
    """``batch(jobs, shared)`` from NumPy to NumPy, with the jobs split over this host's devices.

    It is compiled ahead of the threads that run it, which would each compile their own.
    """
    devices = _devices.mesh()
    program = jax.jit(_devices.spread(batch, devices), compiler_options=options)
    lowered = program.lower(_devices.shard(jobs, devices), _devices.replicate(shared, devices))
    compiled = lowered.compile()

    def run(jobs: PyTree, shared: PyTree) -> PyTree:
        placed = (_devices.shard(jobs, devices), _devices.replicate(shared, devices))
        return jax.device_get(compiled(*placed))

    def run_alone(jobs: PyTree, shared: PyTree) -> PyTree:
        with _LAPACK:
            return run(jobs, shared)

    # A user's model may call LAPACK, and two such calls at once can deadlock.
    return run_alone if "lapack_" in lowered.as_text() else run


def run_in_threads(tasks: Iterable[Callable[[], int]], advance: Callable[[int], Any]) -> None:
    """One batch keeps a single core busy, so a CPU runs several. Each says how many jobs it did."""
    chosen_device = jax.default_device.value  # which threads do not inherit
    wide = _devices.float_type() == np.float64

    def run(task: Callable[[], int]) -> int:
        with jax.enable_x64(wide), jax.default_device(chosen_device):
            return task()

    pool = ThreadPoolExecutor(_devices.concurrent_batches())
    try:
        for done in as_completed([pool.submit(run, task) for task in tasks]):
            advance(done.result())
    finally:
        pool.shutdown(cancel_futures=True)


def jobs_at_once() -> int:
    """How many jobs keep this host's devices busy."""
    on_each = 8 * _devices.concurrent_batches() if _devices.on_cpu() else 64
    return on_each * _devices.device_count()


def _lockstep_width(jobs: int, job_bytes: float) -> int:
    if _devices.on_cpu():
        return 1
    return int(max(min(jobs, MOST_IN_LOCKSTEP, budget() // (4 * job_bytes)), 1))


def _one_batch(kernel: Callable[..., Any], jobs: PyTree, shared: PyTree) -> PyTree:
    with jax.numpy_rank_promotion("allow"):
        if len(jax.tree.leaves(jobs)[0]) > 1:
            return jax.vmap(kernel, (0, None))(jobs, shared)
        found = kernel(jax.tree.map(lambda x: x[0], jobs), shared)
    return jax.tree.map(lambda x: x[None], found)


def _map_traced(
    kernel: Callable[..., Any], job_bytes: float, work: tuple[PyTree, Array], shared: PyTree
) -> PyTree:
    count = len(work[1])
    width = _lockstep_width(count, job_bytes)
    run = jax.jit(partial(_one_batch, kernel))

    def if_wanted(batch: tuple[PyTree, Array]) -> PyTree:
        jobs, wanted = batch
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, jobs, shared))
        return lax.cond(in_any_member(wanted.any()), lambda: run(jobs, shared), lambda: nothing)

    batches = jax.tree.map(lambda x: padded(x, width).reshape(-1, width, *x.shape[1:]), work)
    found = lax.map(if_wanted, batches)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)


def map_jobs(
    kernel: Callable[..., Any],
    static: tuple[Hashable, ...],
    jobs: PyTree,
    wanted: Bool[Array, "J"],
    shared: PyTree,
    job_bytes: float,
    advance: Callable[[int], Any] = int,
    across_hosts: bool = False,
) -> PyTree:
    """``kernel(*static, job, shared)`` for each ``wanted`` job. The others' results mean nothing.

    ``jobs`` and the result are pytrees with a job axis first. The result is NumPy arrays, except
    under a transform. With ``across_hosts``, every host gives all jobs, and runs its share of them.
    """
    one_job = partial(kernel, *static)
    if under_transform(jobs, wanted, shared):
        work, shared = jax.tree.map(jnp.asarray, ((jobs, wanted), shared))
        return on_each_device(partial(_map_traced, one_job, job_bytes), work, shared)
    jobs, wanted = jax.device_get((jobs, wanted))
    shared = _devices.replicate(shared, _devices.mesh())
    n_devices = _devices.device_count()
    size = n_devices * _lockstep_width(-(-len(wanted) // n_devices), job_bytes)

    def batch_of(numbers: np.ndarray) -> PyTree:
        return jax.tree.map(lambda x: x[np.resize(numbers, size)], jobs)

    example = (batch_of(np.zeros(1, int)), shared)
    leaves, structure = jax.tree.flatten(example)
    slot = _devices.compiled_slot(kernel, static, structure, tuple(map(jax.typeof, leaves)))
    if not slot:
        batch = jax.jit(partial(_one_batch, one_job))
        slot += [compiled_for_threads(batch, *example), jax.eval_shape(batch, *example)]
    compiled, shapes = slot
    results = jax.tree.map(lambda x: np.zeros((len(wanted), *x.shape[1:]), x.dtype), shapes)

    def run(numbers: np.ndarray) -> int:
        found = jax.tree.leaves(compiled(batch_of(numbers), shared))
        for result, part in zip(jax.tree.leaves(results), found, strict=True):
            result[numbers] = part[: len(numbers)]
        return len(numbers)

    own = np.flatnonzero(wanted)
    own = own[jax.process_index() :: jax.process_count()] if across_hosts else own
    run_in_threads((partial(run, own[i : i + size]) for i in range(0, len(own), size)), advance)
    return jax.tree.map(lambda x: sum_hosts(x, across_hosts).astype(x.dtype), results)


def repeat_while(
    is_pending: Callable[[PyTree], Any], step: Callable[[PyTree], PyTree], state: PyTree
) -> PyTree:
    """``lax.while_loop`` under a transform. Otherwise the host loops, and can show progress."""
    if under_transform(state):
        return lax.while_loop(is_pending, step, state)
    while jax.device_get(is_pending(state)):
        state = step(state)
    return state
