"""NumPyro's NUTS (Hoffman & Gelman 2014) on many problems and chains, in compiled batches.

A problem is a pytree of arrays, such as one class's rows. Problems that differ in size are padded
with zeros, which every target must ignore.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, Key, UInt32

from jsetclass import _engine as engine
from jsetclass._arrays import Array, PyTree
from jsetclass._progress import stage
from jsetclass.models._chains import Health, Sampler, branch_count, diagnose, leaders
from jsetclass.models._method import Request
from jsetclass.models.data import Dataset
from jsetclass.models.draws import EllipticalDraws

# Padding that costs more numbers a leapfrog step than this is worth a compilation of its own.
PADDING_WORTH_A_COMPILE = 20_000

NO_ROWS = np.zeros(0, int)


class Target(Protocol):
    """A posterior for NUTS. It must be hashable: equal targets share their compiled code."""

    @property
    def dimension(self) -> int: ...

    @property
    def nuts_options(self) -> dict[str, Any]: ...

    @property
    def is_light(self) -> bool:
        """Whether a step is only a little elementwise arithmetic."""

    def __hash__(self) -> int: ...

    def start(self, key: Key[Array, ""], problem: PyTree) -> Float[Array, "dimension"]: ...

    def potential(self, theta: Float[Array, "dimension"], problem: PyTree) -> Float[Array, ""]: ...


class Problems(Protocol):
    """Poses each class, with or without some of its rows, as a problem for a target."""

    default_warmup: int

    @property
    def target(self) -> Target: ...

    def problem(self, c: int, left_out: Int[np.ndarray, "rows"]) -> tuple[PyTree, Any]:
        """What the target needs, and the context that turns its output into draws."""

    def draws(
        self, theta: Float[np.ndarray, "problems L dimension"], context: list[Any]
    ) -> EllipticalDraws: ...


def _shape(problem: Any) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in jax.tree.leaves(problem)]


def _size(shape: list[tuple[int, ...]]) -> int:
    return sum(int(np.prod(leaf)) for leaf in shape)


class Plan(NamedTuple):
    """The shape that a problem is padded to, and how many chains each device runs in lockstep."""

    shape: tuple[tuple[int, ...], ...]
    batch: int


def _batch_size(target: Target, sampler: Sampler, shape: Any, jobs: int) -> int:
    """How many chains one device runs in lockstep."""
    numbers = _size(shape) + 16 * target.dimension
    if engine.on_cpu():
        # Batching pays only until the arithmetic outweighs the loop's overhead.
        size = int(np.clip(2 ** int(np.log2(max(12_000 // numbers, 1))), 2, 8))
    else:
        size = min(1024, -(-jobs // engine.device_count()))
    branches = branch_count(sampler.warmup, sampler.draws)
    steps = branches * sampler.warmup + sampler.draws
    chain_bytes = 8 * steps * target.dimension + 32 * branches * numbers
    return max(1, min(size, engine.budget() // (4 * chain_bytes)))


def plan(target: Target, sampler: Sampler, problems: Sequence[Any], jobs_each: int) -> list[Plan]:
    """Problems of like size get the same plan, and so share one compilation."""
    shapes = [_shape(problem) for problem in problems]
    groups: list[list[int]] = []
    order = sorted(range(len(shapes)), key=lambda i: -_size(shapes[i]))
    for position, i in enumerate(order):
        spare = _size(shapes[groups[-1][0]]) - _size(shapes[i]) if groups else np.inf
        if spare * (len(order) - position) > PADDING_WORTH_A_COMPILE and spare > _size(shapes[i]):
            groups.append([])
        groups[-1].append(i)
    plans: dict[int, Plan] = {}
    for group in groups:
        leaves = zip(*(shapes[i] for i in group), strict=True)
        shape = tuple(tuple(map(max, zip(*leaf, strict=True))) for leaf in leaves)
        plans |= dict.fromkeys(
            group, Plan(shape, _batch_size(target, sampler, shape, len(group) * jobs_each))
        )
    return [plans[i] for i in range(len(shapes))]


def folds_at_once(target: Target, sampler: Sampler) -> int:
    fold_bytes = 16 * sampler.chains * sampler.draws * target.dimension
    return int(np.clip(min(2**28, engine.budget() // 4) // fold_bytes, 1, 256))


def stacked(problems: Sequence[PyTree], shape: Any) -> PyTree:
    """One pytree with a leading axis of problems, each leaf padded to its ``shape``."""

    def stack(*leaves: Any) -> np.ndarray:
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(leaves[0]))
        padded = np.zeros((len(leaves), *next(sizes)), dtype)
        for i, leaf in enumerate(leaves):
            padded[i : i + 1][(slice(None), *(slice(size) for size in np.shape(leaf)))] = leaf
        return padded

    sizes = iter(shape)
    return jax.tree.map(stack, *problems)


def _chain(
    target: Target,
    warmup: int,
    draws: int,
    job: tuple[UInt32[Array, "#2"], PyTree],
    key_data: UInt32[Array, "#2"],
    branch: Int[Array, ""] | None = None,
) -> tuple[Float[Array, "draws dimension"], Int[Array, ""]]:
    """One chain's draws and its count of divergences.

    A job is its number, that of the chain whose start it shares, and its problem. Each ``branch``
    of a chain has the chain's start, and random numbers of its own from there on.
    """
    from numpyro.infer import NUTS

    numbers, problem = job
    key = jax.random.wrap_key_data(jnp.full(2, key_data, np.uint32), impl="threefry2x32")
    keys = jax.vmap(lambda number: jax.random.split(jax.random.fold_in(key, number)))(
        jnp.broadcast_to(numbers, (2,))
    )
    own_key = keys[0, 1] if branch is None else jax.random.fold_in(keys[0, 1], branch)
    nuts = NUTS(potential_fn=lambda theta: target.potential(theta, problem), **target.nuts_options)

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = nuts.sample(state, (), {})
        return state, (state.z, state.diverging)

    with engine.full_precision():
        first = nuts.init(own_key, warmup, target.start(keys[1, 0], problem), (), {})
        theta, diverged = lax.scan(step, first, length=warmup + draws)[1]
    return theta[warmup:], diverged[warmup:].sum()


def chain_numbers(sampler: Sampler, problem: int, chain: int) -> UInt32[np.ndarray, "2"]:
    return (
        problem * sampler.chains + np.array([chain, leaders(sampler.chains, sampler.draws)[chain]])
    ).astype(np.uint32)


def in_lockstep(target: Target, warmup: int, draws: int) -> Callable[..., Any]:
    """``_chain`` for a batch of jobs. It works under a transform."""
    branches = branch_count(warmup, draws)
    one = partial(_chain, target, warmup, -(-draws // branches))

    if branches == 1:
        return jax.vmap(one, in_axes=(0, None))

    def in_branches(jobs: PyTree, key_data: Array) -> tuple[Array, Array]:
        """Short chains from one start, end to end. R-hat then still compares the starts."""
        count = len(jobs[0])
        repeated = jax.tree.map(lambda x: jnp.repeat(x, branches, axis=0), jobs)
        branch = np.tile(np.arange(branches), count)
        theta, diverged = jax.vmap(one, in_axes=(0, None, 0))(repeated, key_data, branch)
        theta = theta.reshape(count, -1, target.dimension)
        return theta[:, :draws], diverged.reshape(count, -1).sum(axis=1)

    return in_branches


def _in_one_kernel(target: Target, warmup: int, draws: int) -> Callable[..., Any]:
    """The same for a CPU, one chain after another."""

    def chains(jobs: PyTree, key_data: Array) -> PyTree:
        return lax.map(lambda job: _chain(target, warmup, draws, job, key_data), jobs)

    return engine.in_one_kernel(chains)


def _compiled(
    target: Target, sampler: Sampler, arguments: tuple[PyTree, Array]
) -> Callable[..., Any]:
    def by(batching: Callable[..., Any]) -> Callable[..., Any]:
        chains = batching(target, sampler.warmup, sampler.draws)
        return engine.compiled_for_threads(chains, *arguments, engine.quick_compile())

    if target.is_light and engine.on_one_cpu():
        with suppress(jax.errors.JaxRuntimeError):
            return by(_in_one_kernel)
    return by(in_lockstep)


def sample(
    target: Target,
    sampler: Sampler,
    problems: Sequence[Any],
    plans: Sequence[Plan],
    numbers: Sequence[int],
    advance: Callable[[int], Any],
    across_hosts: bool = False,
) -> tuple[np.ndarray, Health]:
    """Draws (problems, chains * draws, dimension), and their health.

    A chain's random numbers depend only on the seed, its problem's number and its own.
    """
    theta = np.zeros(
        (len(problems), sampler.chains, sampler.draws, target.dimension), engine.float_type()
    )
    diverged = np.zeros(theta.shape[:2], int)
    jobs = list(np.ndindex(diverged.shape))
    jobs = jobs[jax.process_index() :: jax.process_count()] if across_hosts else jobs

    def arguments(plan: Plan, batch: list[tuple[int, ...]]) -> tuple[PyTree, Array]:
        filled = [batch[i % len(batch)] for i in range(plan.batch * engine.device_count())]
        number = np.array([chain_numbers(sampler, numbers[i], chain) for i, chain in filled])
        return (number, stacked([problems[i] for i, _ in filled], plan.shape)), sampler.key_data()

    def run(compiled: Any, plan: Plan, batch: list[tuple[int, ...]]) -> int:
        where = tuple(np.transpose(batch))
        found = compiled(*arguments(plan, batch))
        theta[where], diverged[where] = (part[: len(batch)] for part in found)
        return len(batch)

    def batches() -> Iterator[Callable[[], int]]:
        for own in dict.fromkeys(plans[i] for i, _ in jobs):
            alike = [job for job in jobs if plans[job[0]] == own]
            size = own.batch * engine.device_count()
            slot = engine.compiled_slot(target, sampler.warmup, sampler.draws, own, theta.dtype)
            if not slot:
                slot.append(_compiled(target, sampler, arguments(own, alike)))
            for i in range(0, len(alike), size):
                yield partial(run, slot[0], own, alike[i : i + size])

    engine.run_in_threads(batches(), advance)
    theta = engine.sum_hosts(theta, across_hosts)
    diverged = engine.sum_hosts(diverged, across_hosts)
    return theta.reshape(len(problems), -1, target.dimension), diagnose(theta, diverged)


class Run(NamedTuple):
    """The draws of all classes, and what it takes to draw one of them again."""

    problems: Problems
    sampler: Sampler
    plans: list[Plan]
    draws: EllipticalDraws
    health: Health


def sample_classes(problems: Problems, data: Dataset, request: Request, *, refits: bool) -> Run:
    """Draw every class's parameters. With ``refits``, plan for NUTS to draw every fold too."""
    sampler = request.sampler(problems.default_warmup)
    classes = range(data.n_classes)
    posed, context = zip(*(problems.problem(c, NO_ROWS) for c in classes), strict=True)
    runs_each = data.n if refits else 1
    plans = plan(problems.target, sampler, posed, sampler.chains * runs_each)
    advance = stage(request.progress, "sampling chains", data.n_classes * sampler.chains)
    theta, health = sample(
        problems.target, sampler, posed, plans, classes, advance, data.across_hosts
    )
    return Run(problems, sampler, plans, problems.draws(theta, list(context)), health)
