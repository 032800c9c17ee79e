"""NumPyro's NUTS on many problems and chains at once, in one compiled batch.

A problem is a pytree of arrays. Problems that differ in size are padded with zeros, which every
target must ignore.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import lax

from jsetclass import _engine as engine
from jsetclass._arrays import Array

MAX_R_HAT = 1.05
MIN_ESS = 100
# Padding that costs more numbers a leapfrog step than this is worth a compilation of its own.
PADDING_WORTH_A_COMPILE = 20_000

# Compiled ahead of the threads that run them, which would otherwise each compile their own.
_compiled: dict[Any, Any] = {}


class Target(Protocol):
    """A posterior for NUTS. It must be hashable: equal targets share their compiled code."""

    @property
    def dimension(self) -> int: ...

    @property
    def nuts_options(self) -> dict[str, Any]: ...

    def __hash__(self) -> int: ...

    def start(self, key: Array, problem: Any) -> Array: ...

    def potential(self, theta: Array, problem: Any) -> Array: ...


class Sampler(NamedTuple):
    chains: int
    draws: int
    warmup: int
    seed: int


class Health(NamedTuple):
    """For each class: its worst split R-hat, least effective sample size, and divergences."""

    r_hat: np.ndarray
    ess: np.ndarray
    divergences: np.ndarray

    def poor(self) -> np.ndarray:
        """Which classes fail a check. Chains that never moved have R-hat inf."""
        return ~((self.r_hat <= MAX_R_HAT) & (self.ess >= MIN_ESS) & (self.divergences == 0))

    def warning(self, names: Sequence[str]) -> str | None:
        poor = np.flatnonzero(self.poor())
        if not poor.size:
            return None
        found = "; ".join(
            f"{names[i]}: R-hat {self.r_hat[i]:.3g}, ESS {self.ess[i]:.0f}, {self.divergences[i]} "
            "divergences"
            for i in poor[:5]
        )
        more = f"; and {poor.size - 5} more" if poor.size > 5 else ""
        return (
            f"NUTS may not have converged ({found}{more}). Wanted: R-hat <= {MAX_R_HAT}, ESS >= "
            f"{MIN_ESS} and no divergences. Raise draws and warmup; if that does not help, "
            "tighten the prior, or for complete normal data use inference='exact'"
        )


def diagnose(theta: np.ndarray, diverged: np.ndarray) -> Health:
    """From draws (problems, chains, draws, dimension) and divergence counts (problems, chains)."""
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    with np.errstate(all="ignore"):
        r_hat = np.array([split_gelman_rubin(chains).max() for chains in theta], float)
        ess = np.array([effective_sample_size(chains) for chains in theta], float)
    # Strongly antithetic chains can get a negative estimate; they are better than independent.
    ess = np.where(ess < 0, np.inf, ess).min(axis=1).clip(max=theta.shape[1] * theta.shape[2])
    moved = (theta[:, :, 1:] != theta[:, :, :1]).any(axis=(2, 3)).all(axis=1) & np.isfinite(r_hat)
    return Health(np.where(moved, r_hat, np.inf), np.where(moved, ess, 0), diverged.sum(axis=1))


def _chain(
    target: Target, warmup: int, draws: int, job: tuple[Array, Any], seed: Array
) -> tuple[Array, Array]:
    from numpyro.infer import NUTS

    number, problem = job
    key = jax.random.key(seed, impl="threefry2x32")
    start_key, key = jax.random.split(jax.random.fold_in(key, number))
    nuts = NUTS(potential_fn=lambda theta: target.potential(theta, problem), **target.nuts_options)

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = nuts.sample(state, (), {})
        return state, (state.z, state.diverging)

    first = nuts.init(key, warmup, target.start(start_key, problem), (), {})
    theta, diverged = lax.scan(step, first, length=warmup + draws)[1]
    return theta[warmup:], diverged[warmup:].sum()


@cache
def batch_of_chains(target: Target, warmup: int, draws: int, devices: Any) -> Any:
    chains = jax.vmap(partial(_chain, target, warmup, draws), in_axes=(0, None))
    return jax.jit(engine.spread(chains, devices), compiler_options=engine.quick_compile())


def _shape(problem: Any) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in jax.tree.leaves(problem)]


def _size(shape: list[tuple[int, ...]]) -> int:
    return sum(int(np.prod(leaf)) for leaf in shape)


class Plan(NamedTuple):
    """The shape that a problem is padded to, and how many chains each device runs in lockstep."""

    shape: tuple[tuple[int, ...], ...]
    batch: int


def _batch_size(target: Target, sampler: Sampler, shape: Any, jobs: int) -> int:
    numbers = _size(shape) + 16 * target.dimension
    if engine.on_cpu():
        # Batching pays only until the arithmetic outweighs the loop's overhead.
        size = int(np.clip(2 ** int(np.log2(max(12_000 // numbers, 1))), 2, 8))
    else:
        size = min(1024, -(-jobs // jax.local_device_count()))
    chain_bytes = 8 * (sampler.warmup + sampler.draws) * target.dimension + 32 * numbers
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


def padded_length(n: int) -> int:
    """The next of 0, 16, 24, 32, 48, 64, ...: similar row counts then share compiled code."""
    step = 2 ** max(n.bit_length() - 2, 3)
    return max(-(-n // step) * step, 16) if n else 0


def _stack(problems: Sequence[Any], shape: Any) -> Any:
    def stack(*leaves: Any) -> np.ndarray:
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(leaves[0]))
        stacked = np.zeros((len(leaves), *next(sizes)), dtype)
        for i, leaf in enumerate(leaves):
            stacked[i : i + 1][(slice(None), *(slice(size) for size in np.shape(leaf)))] = leaf
        return stacked

    sizes = iter(shape)
    return jax.tree.map(stack, *problems)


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
    devices = engine.mesh()
    wide = engine.float_type() == np.float64
    function = batch_of_chains(target, sampler.warmup, sampler.draws, devices)

    def arguments(plan: Plan, batch: list[tuple[int, ...]]) -> tuple[Any, np.uint32]:
        filled = [batch[i % len(batch)] for i in range(plan.batch * jax.local_device_count())]
        number = np.array([numbers[i] * sampler.chains + chain for i, chain in filled], np.uint32)
        problem = _stack([problems[i] for i, _ in filled], plan.shape)
        return engine.shard((number, problem), devices), np.uint32(sampler.seed)

    def run(compiled: Any, plan: Plan, batch: list[tuple[int, ...]]) -> int:
        with jax.enable_x64(wide):
            found = jax.device_get(compiled(*arguments(plan, batch)))
        where = tuple(np.transpose(batch))
        theta[where], diverged[where] = (part[: len(batch)] for part in found)
        return len(batch)

    # One batch keeps a single core busy, so a CPU runs several at once.
    pool = ThreadPoolExecutor(engine.concurrent_batches())
    running = []
    try:
        for own in dict.fromkeys(plans[i] for i, _ in jobs):
            alike = [job for job in jobs if plans[job[0]] == own]
            size = own.batch * jax.local_device_count()
            if (key := (function, own, wide)) not in _compiled:
                _compiled[key] = function.lower(*arguments(own, alike)).compile()
            running += [
                pool.submit(run, _compiled[key], own, alike[i : i + size])
                for i in range(0, len(alike), size)
            ]
        for batch in as_completed(running):
            advance(batch.result())
    finally:
        pool.shutdown(cancel_futures=True)
    theta = engine.sum_hosts(theta, across_hosts)
    diverged = engine.sum_hosts(diverged, across_hosts)
    return theta.reshape(len(problems), -1, target.dimension), diagnose(theta, diverged)
