"""Non-reward rates on a whole (a, b) grid: bin the interval ends, then take a running sum."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jsetclass import _checks as checks
from jsetclass import _tiling as tiling
from jsetclass._checks import Array
from jsetclass.metrics._weights import class_counts, weight_of_a_row
from jsetclass.rewards._composite import largest_b
from jsetclass.tuning._intervals import Rows, summarise

# The counts of several weights are built together while they stay this small.
COUNT_BYTES = 2**25
A_AT_ONCE = 8
STRETCHES = 32
# Nominal: it gives the small tiles that stop early on a CPU.
ROW_BYTES = 2**15


class Grid(NamedTuple):
    """``non_reward[r, i, j]`` is the rate of reward R(r+1) at costs ``a[i]``, ``b[j]``."""

    a: Array
    b: Array
    non_reward: Array


def _bins(b: Array) -> int:
    """One for each b and one past the last, in whole stretches."""
    return (len(b) // STRETCHES + 1) * STRETCHES


def _bin_of(b: Array, threshold: Array) -> Array:
    """How many of the sorted ``b`` are at most each threshold.

    Twice as fast as ``jnp.searchsorted``.
    """
    depth = len(b).bit_length()
    padded = jnp.pad(b, (0, 2**depth - len(b)), constant_values=jnp.nan)

    def halve(level: Array, found: Array) -> Array:
        further = found + (2 ** (depth - 1) >> level).astype(found.dtype)
        value = padded.at[further - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(value <= threshold, further, found)

    return lax.fori_loop(0, depth, halve, jnp.zeros(threshold.shape, jnp.int32))


def _count_tile(
    steps: Array, tile: tuple[Rows, Array], present: Array, costs: tuple[Array, Array]
) -> Array:
    """Add each row's changes in the number of misses to the flattened ``steps`` [bin of b, weight, reward, a].

    The last entry on the axis of a holds the changes that are the same for every a. A row whose
    slot is negative belongs to another batch of weights.
    """
    rows, slot = jax.tree.map(lambda field: field[:, None], tile)
    a, b = costs
    width = len(a) + 1
    n_slots = len(steps) // (_bins(b) * 4 * width)
    present = present[:, None] & (slot >= 0)
    slot = jnp.maximum(slot, 0)
    leads = rows.leads

    def add(steps: Array, column: Array, *changes: tuple[Array, Array, Array]) -> Array:
        """Each change is (bin, reward, amount)."""
        cells = [
            ((where * n_slots + slot) * 4 + reward) * width + column for where, reward, _ in changes
        ]
        amounts = [
            jnp.broadcast_to(present * change[2], cells[0].shape).astype(steps.dtype)
            for change in changes
        ]
        at = steps.at[jnp.stack(cells).ravel()]
        return at.add(
            jnp.stack(amounts).ravel(), mode="promise_in_bounds", wrap_negative_indices=False
        )

    # First as if no follower ever entered: only leaders earn R1 to R3, and R1 and R2 alike.
    block, other = _bin_of(b, jnp.stack([rows.own_block, rows.other_blocks]))
    alone = jnp.minimum(other, block)
    strict = [
        change for r in (0, 1) for change in ((0, r, 1), (alone, r, -1 * leads), (block, r, leads))
    ]
    steps = add(steps, width - 1, *strict, (jnp.where(leads, block, 0), 2, 1), (block, 3, 1))

    def add_followers(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # While it stays, a runner-up costs its leader R1, and a true follower earns R3, and R2 once
        # alone.
        steps, start, _ = carry
        column = start + jnp.arange(A_AT_ONCE)[None, :]
        exists = column < len(a)
        column = jnp.minimum(column, len(a) - 1)
        leaves = _bin_of(b, rows.follower_threshold(largest_b, a[column])) * exists
        sign = jnp.where(leads, 1, -1) * (leaves > alone)
        follows = ~leads & (leaves > 0)
        steps = add(
            steps,
            column,
            (alone, 1 - leads, sign),
            (leaves, 1 - leads, -sign),
            (0, 2, -1 * follows),
            (leaves, 2, follows),
        )
        # Thresholds fall as a rises, so once no follower matters, none will again.
        return steps, start + A_AT_ONCE, jnp.any((present & (follows | (sign != 0)))[:, -1])

    return lax.while_loop(lambda carry: carry[2], add_followers, (steps, 0, True))[0]


@partial(jax.jit, static_argnums=3)
def _weigh(rates: Array | None, steps: Array, weight: Array, width: int) -> Array:
    """Run through the bins of b in integers, and only then weigh the counts: (bins, 4, A)."""
    # Several stretches of b advance together, since each turn of a loop has a price.
    steps = steps.reshape(STRETCHES, -1, len(weight), 4, width)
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


def _axis(name: str, values: Any) -> Array:
    values = checks.in_range(f"the cost {name}", values, low=0)
    if values.ndim > 1 or values.size == 0:
        raise ValueError(
            f"the cost {name} has shape {values.shape}; give a list of one or more values"
        )
    return values.reshape(-1)


def grid(
    proba: Any,
    y: Any,
    blocks: Any,
    a: Any,
    b: Any,
    weights: Any = None,
    *,
    across_hosts: bool = False,
) -> Grid:
    """The four non-reward rates of ``Composite(a[i], b[j], blocks)``, for all i and j at once.

    The time is about n*N + n*A*log(B) + A*B, and no array grows as n*A*B. The values of ``a``
    (A,) and ``b`` (B,) may come in any order. It works under ``jit`` and ``vmap``.

    With ``across_hosts``, every process of a ``jax.distributed`` job calls this with its own rows,
    and all get the rates of all rows.
    """
    a = _axis("a", a)
    b = _axis("b", b)
    cells = 4 * (len(a) + 1) * _bins(b)
    what = f"a grid of {len(a):,} x {len(b):,} cells"
    tiling.require_memory(
        what, 16 * cells, "use fewer values of a or b (curve is exact with no grid)"
    )
    if cells >= 2**31:
        raise ValueError(f"{what} is over the limit of {2**29:,} cells; use fewer values of a or b")
    rows, partition = summarise(proba, y, blocks, allow_no_rows=across_hosts)
    counts = tiling.sum_hosts(class_counts(rows.y, len(partition.index)), across_hosts)
    weight = weight_of_a_row(weights, counts)
    traced = tiling.under_transform(rows, a, b, weight)
    xp = jnp if traced else np
    # Classes whose rows weigh the same share one set of counts.
    if weights is None:
        weight = 1 / counts.sum()[None]
        slot = 0 * rows.y
    elif traced:
        slot = rows.y
    else:
        weight, of_class = np.unique(weight, return_inverse=True)
        slot = of_class[rows.y].astype(np.int32)
    room = min(COUNT_BYTES, tiling.budget() // 4) // (4 * cells)
    together = int(np.clip(room, 1, min(len(weight), 16)))
    weight = xp.pad(weight, (0, -len(weight) % together)).astype(tiling.float_type())
    costs = tuple(xp.sort(values).astype(tiling.float_type()) for values in (a, b))
    if not traced:
        # Rows whose followers leave at a similar a share a tile, which can then stop early.
        lead = rows.follower - rows.Q * np.where(rows.leads, np.clip(rows.other_blocks, 0, 1e30), 0)
        order = np.argsort(np.maximum(lead, 0) / np.maximum(rows.P, 1e-30))
        rows, slot = jax.tree.map(lambda field: field[order], (rows, slot))

    def add_weights(rates: Array | None, first: Array) -> Array:
        mine = (slot >= first) & (slot < first + together)
        tile = (rows, xp.where(mine, slot - first, -1))
        if not traced and len(weight) > together:
            tile = jax.tree.map(lambda field: field[mine], tile)
        steps = tiling.count_rows(
            _count_tile, tile, costs, together * cells, ROW_BYTES, across_hosts
        )
        return _weigh(rates, steps, weight[first + np.arange(together)], len(a) + 1)

    rates = add_weights(None, 0)
    if traced and len(weight) > together:
        rates = lax.fori_loop(
            1, len(weight) // together, lambda i, r: add_weights(r, i * together), rates
        )
    elif not traced:
        for first in range(together, len(weight), together):
            rates = add_weights(rates, first)
    rates = xp.moveaxis(xp.asarray(rates)[: len(b)], 0, -1)
    for axis, values in ((1, a), (2, b)):
        if traced or (np.diff(values) < 0).any():
            rates = xp.take(rates, xp.argsort(xp.argsort(values)), axis=axis)
    return Grid(a, b, rates)
