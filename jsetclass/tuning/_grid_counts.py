"""The grid's kernels: where along b each row starts and stops missing, and the running sum.

A row's misses change at no more than two values of b for each reward and each a. ``steps`` counts
those changes, flattened from [bin of b, slot, reward, column]. A slot holds the rows of one
weight. There is a column for each a, and a last one for changes that are the same for every a.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jsetclass._arrays import Array
from jsetclass.rewards._composite import largest_b
from jsetclass.tuning._intervals import RankedRows

A_AT_ONCE = 8
CHUNKS = 32
R1, R2, R3, R4 = range(4)


# The steps so far, the next column, and whether any follower still matters.
Carry: TypeAlias = tuple[jax.Array, jax.Array, jax.Array]


class Change(NamedTuple):
    """From this bin of b onwards, each row misses ``reward`` so many more times."""

    bin: int | Array
    reward: int | Array
    misses: int | Array


def bins(n_b: int) -> int:
    """One for each b and one past the last, in whole chunks."""
    return (n_b // CHUNKS + 1) * CHUNKS


def _bin_of(b: Float[Array, "B"], threshold: Float[Array, "*shape"]) -> Int[jax.Array, "*shape"]:
    """How many of the sorted ``b`` are at most each threshold; twice as fast as searchsorted."""
    depth = len(b).bit_length()
    padded = jnp.pad(b, (0, 2**depth - len(b)), constant_values=jnp.nan)

    def halve(level: jax.Array, found: jax.Array) -> jax.Array:
        further = found + (2 ** (depth - 1) >> level).astype(found.dtype)
        value = padded.at[further - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(value <= threshold, further, found)

    return lax.fori_loop(0, depth, halve, jnp.zeros(threshold.shape, jnp.int32))


def _leader_changes(leads: Array, alone: Array, block: Array) -> list[Change]:
    """The misses as if no follower ever entered, which a does not affect.

    A true class that ``leads`` its block is in the set until the bin ``block``, and is alone
    there from the bin ``alone``. Any other true class earns only R4.
    """
    changes = []
    for reward in (R1, R2):
        changes += [
            Change(0, reward, 1),
            Change(alone, reward, -1 * leads),
            Change(block, reward, leads),
        ]
    return [*changes, Change(jnp.where(leads, block, 0), R3, 1), Change(block, R4, 1)]


def _follower_changes(leads: Array, alone: Array, leaves: Array) -> list[Change]:
    """What a follower alters, until the bin in which it ``leaves``.

    Once other blocks are gone, a runner-up costs its leader R1, and a true follower earns R2.
    A true follower earns R3 from the start.
    """
    strict = jnp.where(leads, R1, R2)
    misses = jnp.where(leads, 1, -1) * (leaves > alone)
    covered = ~leads & (leaves > 0)
    return [
        Change(alone, strict, misses),
        Change(leaves, strict, -misses),
        Change(0, R3, -1 * covered),
        Change(leaves, R3, covered),
    ]


def _add_tile(
    steps: Int[jax.Array, "cells"],
    tile: tuple[RankedRows, Int[Array, "T"]],
    costs: tuple[Float[Array, "A"], Float[Array, "B"]],
) -> Int[jax.Array, "cells"]:
    """Add a tile's changes to ``steps``. A negative slot marks a row that does not count."""
    rows, slot = jax.tree.map(lambda field: field[:, None], tile)
    a, b = costs
    width = len(a) + 1
    n_slots = len(steps) // (bins(len(b)) * 4 * width)
    counted = slot >= 0
    slot = jnp.maximum(slot, 0)

    def add(steps: jax.Array, column: int | Array, changes: list[Change]) -> jax.Array:
        cells = jnp.stack(
            [((c.bin * n_slots + slot) * 4 + c.reward) * width + column for c in changes]
        )
        misses = [jnp.broadcast_to(counted * c.misses, cells.shape[1:]) for c in changes]
        amounts = jnp.stack(misses, dtype=steps.dtype).ravel()
        return steps.at[cells.ravel()].add(
            amounts, mode="promise_in_bounds", wrap_negative_indices=False
        )

    block, other = _bin_of(b, jnp.stack([rows.own_block, rows.other_blocks]))
    alone = jnp.minimum(other, block)
    steps = add(steps, width - 1, _leader_changes(rows.leads, alone, block))

    def add_followers(carry: Carry) -> Carry:
        steps, start, _ = carry
        wanted = start + jnp.arange(A_AT_ONCE)[None, :]
        column = jnp.minimum(wanted, len(a) - 1)
        threshold = largest_b(rows.follower, rows.follower_standing, a[column])
        leaves = _bin_of(b, threshold) * (wanted < len(a))
        steps = add(steps, column, _follower_changes(rows.leads, alone, leaves))
        # Thresholds fall as a rises, so once no follower matters, none will again.
        matters = counted & (leaves > jnp.where(rows.leads, alone, 0))
        return steps, start + A_AT_ONCE, matters[:, -1].any()

    first = (steps, jnp.array(0), jnp.array(True))
    return lax.while_loop(lambda carry: carry[2], add_followers, first)[0]


@dataclass(frozen=True)
class Counter:
    """The kernel that gives so many ``cells`` of steps, from a ``tile`` of rows at a time."""

    cells: int
    tile: int

    def __call__(self, chunk: Any, costs: tuple[Array, Array]) -> Int[jax.Array, "cells"]:
        (rows, slot), present = chunk
        slot, n = jnp.where(present, slot, -1), len(slot)
        tile = min(self.tile, n)

        def with_tile(i: Array, steps: jax.Array) -> jax.Array:
            take = partial(lax.dynamic_slice_in_dim, start_index=i * tile, slice_size=tile)
            own, slots = jax.tree.map(take, (rows, slot))
            # The last tile is moved back so as not to overhang, and then begins with counted rows.
            is_new = jnp.arange(tile) >= (i + 1) * tile - n
            return _add_tile(steps, (own, jnp.where(is_new, slots, -1)), costs)

        last = jnp.where(present, jnp.arange(n), -1).max()
        return lax.fori_loop(0, last // tile + 1, with_tile, jnp.zeros(self.cells, jnp.int32))


@partial(jax.jit, static_argnums=3)
def weigh(
    rates: Float[Array, "bins 4 A"] | None,
    steps: Int[Array, "cells"],
    weight: Float[Array, "slots"],
    width: int,
) -> Float[jax.Array, "bins 4 A"]:
    """``rates`` plus the sum over slots of weight * (the running sum of ``steps`` along b).

    The running sum is in integers, so it is exact.
    """
    # Several chunks of b advance together, since each turn of a loop has a price.
    steps = steps.reshape(CHUNKS, -1, len(weight), 4, width)
    totals = steps.sum(axis=1, dtype=steps.dtype)

    def next_bin(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        running = carry[0] + steps[:, index]
        misses = running[..., :-1] + running[..., -1:]
        rate = sum(misses[:, slot] * weight[slot] for slot in range(len(weight)))
        return running, lax.dynamic_update_index_in_dim(carry[1], rate, index, axis=1)

    start = jnp.cumsum(totals, axis=0, dtype=steps.dtype) - totals
    empty = jnp.zeros((*steps.shape[:2], 4, width - 1), weight.dtype)
    found = lax.fori_loop(0, steps.shape[1], next_bin, (start, empty))[1].reshape(-1, 4, width - 1)
    return found if rates is None else rates + found
