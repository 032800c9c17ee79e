"""General penalties on blocks, maximised by a knapsack.

Once the set's size m is fixed, its value is a sum over blocks of terms that depend only on how
many classes each block gives. So one knapsack over blocks for each m is exact, in O(N^3) a row.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Real

from jsetclass import _checks as checks
from jsetclass._arrays import Array, ArrayLike, Proba, Sets, is_traced, namespace
from jsetclass._engine import Using
from jsetclass.rewards._base import Reward, size_of
from jsetclass.rewards._ranking import Partition, descending, last_argmax, running_total


def _tabulate(
    g: Callable[..., Any], blocks: Any, holds_truth: bool
) -> Float[Array, "block taken size"]:
    """``g(k, taken, size)`` as a table [block, taken, size], called only on possible sets."""
    labels, sizes = np.unique(blocks, return_counts=True)
    k, taken, size = np.indices((len(sizes), sizes.max() + 1, len(blocks) + 1))
    possible = (taken <= size) & (size - taken <= len(blocks) - sizes[k])
    # A set that holds the truth takes at least one class of its block; one that misses it, not all.
    possible &= (taken >= holds_truth) & (taken < sizes[k] + holds_truth)
    values = checks.in_range(
        "the penalty g", g(labels[k[possible]], taken[possible], size[possible])
    )
    if values.shape not in ((), (possible.sum(),)):
        raise ValueError(
            f"the penalty g returned shape {values.shape} for arguments of shape "
            f"({possible.sum()},); make it work elementwise on integer arrays"
        )
    xp = namespace(values)
    position = np.cumsum(possible).reshape(possible.shape) - 1
    return xp.where(possible, xp.broadcast_to(values, (possible.sum(),))[position], 0)


def _knapsack(
    gain: Float[Array, "block taken size"],
) -> tuple[Float[jax.Array, "taken size"], Float[jax.Array, "block taken size"]]:
    """The best total gain [classes so far, size] after all blocks, and before each."""
    most = gain.shape[1] - 1
    width = gain.shape[2]

    def add_block(best: jax.Array, gain: Array) -> tuple[jax.Array, jax.Array]:
        padded = jnp.pad(best, ((most, 0), (0, 0)), constant_values=-jnp.inf)
        options = [padded[most - j : most - j + width] + gain[j] for j in range(most + 1)]
        return jax.tree.reduce(jnp.maximum, options), best

    nothing = jnp.full((width, width), -jnp.inf, gain.dtype).at[0].set(0)
    return lax.scan(add_block, nothing, gain)


class KnapsackReward(Reward):
    """R = 1 - hit[k, taken, size] if the set holds the truth, else -miss[k, taken, size]."""

    _tables = ("_hit", "_miss", "_blocks")

    def __init__(
        self, g: Any, blocks: Any, hit: Callable[..., Any], miss: Callable[..., Any]
    ) -> None:
        if not callable(g):
            raise ValueError(f"the penalty g is {g!r:.60}; give a function of integer arrays")
        if is_traced(blocks):
            raise ValueError(
                "blocks is traced; make this reward outside jit and pass it in as an argument"
            )
        blocks = checks.block_numbers(blocks)
        self._blocks = Partition(blocks)
        self._hit = _tabulate(hit, blocks, True)
        self._miss = _tabulate(miss, blocks, False)

    def _check(self, n_classes: int) -> None:
        checks.block_numbers(self._blocks.index, n_classes)

    def _using(self) -> Using:
        return "jax"

    def _row_bytes(self, columns: int) -> float:
        return 4 * (len(self._hit) + 2) * (columns + 1) ** 2

    def _decide(self, proba: Proba) -> Sets:
        return jax.vmap(self._decide_row)(proba)

    def _decide_row(self, p: Float[Array, "N"]) -> Bool[Array, "N"]:
        block = jnp.asarray(self._blocks.index)
        sizes = jnp.bincount(block, length=len(self._hit))
        start = jnp.cumsum(sizes) - sizes
        taken = np.arange(self._hit.shape[1])
        ordered, place = descending(p, block)

        def mass(offset: Array) -> Float[Array, "block taken"]:
            """The probability of the first 0, 1, ... classes of each block, in this order."""
            exists = taken[:-1] < sizes[:, None]
            return running_total(jnp.where(exists, ordered[(start[:, None] + offset) * exists], 0))

        top = mass(taken[:-1])[..., None]
        bottom = mass(sizes[:, None] - 1 - taken[:-1])[..., None]
        # A block's value is linear in the mass taken from it, so a negative slope wants the least.
        slope = 1 - self._hit + self._miss
        gain = slope * jnp.where(slope < 0, bottom, top) - top[:, -1:] * self._miss
        gain = jnp.where((taken <= sizes[:, None])[..., None], gain, -jnp.inf)
        best, before = _knapsack(gain)
        size = last_argmax(jnp.diagonal(best))

        def undo_block(left: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            best, gain = step
            count = jnp.argmax(jnp.where(taken <= left, best[left - taken] + gain, -jnp.inf))
            return (left - count).astype(left.dtype), count

        steps = (before[..., size], gain[..., size])
        _, by_block = lax.scan(undo_block, size, steps, reverse=True)
        counts = by_block[block]
        rank = place - start[block]
        return jnp.where(slope[block, counts, size] < 0, sizes[block] - 1 - rank, rank) < counts

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        block = self._blocks.index
        cell = (block, self._blocks.total(sets.astype(int))[..., block], size_of(sets))
        return jnp.where(sets, 1 - self._hit[cell], -self._miss[cell])


class BlockPenalty(KnapsackReward):
    """R = [truth in set] - g(k, inside, outside), for any penalty (Proposition 2).

    The best set is found exactly, by a knapsack over the blocks, in O(N^3) steps for a row.

    Args:
        g: the penalty, which works elementwise on integer arrays. ``k`` is the true block's number,
            and ``inside`` and ``outside`` count the set's classes in and outside that block.
        blocks: each class's block number, (N,).

    Examples:
        >>> g = lambda k, inside, outside: 0.1 * inside**2 + 0.5 * outside
        >>> BlockPenalty(g, blocks=[0, 0, 1]).decide([0.5, 0.4, 0.1]).tolist()
        [True, True, False]
    """

    def __init__(self, g: Callable[[Array, Array, Array], Array], blocks: ArrayLike) -> None:
        def penalty(k: Array, taken: Array, size: Array) -> Array:
            return g(k, taken, size - taken)

        super().__init__(g, blocks, hit=penalty, miss=penalty)


class WrongClassPenalty(KnapsackReward):
    """R = [truth in set] - g(k, wrong_inside, outside, size) (the Discussion's second point).

    Args:
        g: the penalty, which works elementwise on integer arrays and may be negative.
            ``wrong_inside`` counts the set's classes in the true block ``k``, other than the truth.
            ``outside`` counts those of other blocks, and ``size`` all of them.
        blocks: each class's block number, (N,).

    Examples:
        >>> g = lambda k, wrong_inside, outside, size: 0.2 * wrong_inside + 0.5 * outside
        >>> WrongClassPenalty(g, blocks=[0, 0, 1]).decide([0.5, 0.4, 0.1]).tolist()
        [True, True, False]
    """

    def __init__(self, g: Callable[[Array, Array, Array, Array], Array], blocks: ArrayLike) -> None:
        super().__init__(
            g,
            blocks,
            hit=lambda k, taken, size: g(k, taken - 1, size - taken, size),
            miss=lambda k, taken, size: g(k, taken, size - taken, size),
        )
