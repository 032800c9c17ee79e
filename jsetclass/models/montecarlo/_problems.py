"""What NUTS needs to be told of a model, and which of its chains run together.

A problem is a pytree of arrays, such as one class's rows. Problems that differ in size are padded
with zeros, which every target must ignore.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float, Int, Key

from jsetclass import _engine as engine
from jsetclass._arrays import Array, PyTree
from jsetclass.models._chains import Sampler
from jsetclass.models.montecarlo._mean import Draws

# Padding that costs more numbers a leapfrog step than this is worth a compilation of its own.
PADDING_WORTH_A_COMPILE = 20_000
SHORTEST_BRANCH = 16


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
    ) -> Draws: ...


def _shape(problem: Any) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in jax.tree.leaves(problem)]


def _size(shape: list[tuple[int, ...]]) -> int:
    return sum(int(np.prod(leaf)) for leaf in shape)


class Plan(NamedTuple):
    """The shape that a problem is padded to, and how many chains each device runs in lockstep."""

    shape: tuple[tuple[int, ...], ...]
    batch: int


def branch_count(target: Target, warmup: int, draws: int) -> int:
    """Into how many short chains each chain is split, which then run side by side.

    On an accelerator each step of NUTS is hundreds of tiny kernels, one after another, and takes no
    longer for a thousand chains than for one. A target that adapts nothing needs only a short
    warm-up, so its branches are half as long as that: a fourteenth of the default's steps.
    """
    if engine.on_cpu() or target.nuts_options.get("adapt_step_size", True):
        return 1
    return max(draws // max(warmup // 2, SHORTEST_BRANCH), 1)


def _batch_size(target: Target, sampler: Sampler, shape: Any, jobs: int) -> int:
    """How many chains one device runs in lockstep."""
    numbers = _size(shape) + 16 * target.dimension
    if engine.on_cpu():
        # Batching pays only until the arithmetic outweighs the loop's overhead.
        size = int(np.clip(2 ** int(np.log2(max(12_000 // numbers, 1))), 2, 8))
    else:
        size = min(1024, -(-jobs // engine.device_count()))
    branches = branch_count(target, sampler.warmup, sampler.draws)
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


def padded_length(n: int) -> int:
    """The next of 0, 16, 24, 32, 48, 64, ...: similar row counts then share compiled code."""
    step = 2 ** max(n.bit_length() - 2, 3)
    return max(-(-n // step) * step, 16) if n else 0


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
