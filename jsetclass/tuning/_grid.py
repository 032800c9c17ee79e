"""Non-reward rates on a whole (a, b) grid: bin the interval ends, then take a running sum."""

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


class Grid(NamedTuple):
    """``non_reward[r, i, j]`` is the rate of reward R(r+1) at costs ``a[i]``, ``b[j]``."""

    a: Array
    b: Array
    non_reward: Array


def _count_tile(steps: Array, tile: tuple[Rows, Array], present: Array, costs: tuple[Array, Array]) -> Array:
    """Add each row's changes in the number of misses to ``steps`` [bin of b, weight, reward, a].

    The last entry on the axis of a holds the changes that are the same for every a. A row whose
    slot is negative belongs to another batch of weights.
    """
    (rows, slot), (a, b) = tile, costs
    n_bins, n_slots, _, width = steps.shape
    present, slot = present & (slot >= 0), jnp.maximum(slot, 0)

    def bin_of(threshold: Array) -> Array:
        return jnp.searchsorted(b, threshold, side="right", method="scan_unrolled")

    def add(steps: Array, where: Array, reward: Array, column: Array, amount: Array) -> Array:
        cell = ((where * n_slots + slot[:, None]) * 4 + reward) * width + column
        amount = jnp.broadcast_to(amount * present[:, None], cell.shape).astype(steps.dtype)
        return steps.at[cell.ravel()].add(amount.ravel(), mode="promise_in_bounds")

    rows = jax.tree.map(lambda field: field[:, None], rows)
    leads, every_a, each_a = rows.leads, width - 1, jnp.arange(width - 1)[None, :]
    block, other = bin_of(rows.own_block), bin_of(rows.other_blocks)
    follower = bin_of(rows.follower_threshold(largest_b, a[None, :]))
    steps = steps.ravel()
    # All rows start as misses of R1 and R2. Leaders earn both once the other blocks have left ...
    for reward in (0, 1):
        steps = add(steps, 0 * other, reward, every_a, 1)
        steps = add(steps, jnp.minimum(other, block), reward, every_a, -1 * leads)
        steps = add(steps, block, reward, every_a, leads)
    # ... but not R1 while the runner-up stays. Other rows earn R2 for as long as they stay.
    enter, sign = jnp.minimum(other, block), jnp.where(leads, 1, -1)
    steps = add(steps, enter, 1 - leads, every_a, sign)
    steps = add(steps, jnp.maximum(enter, follower), 1 - leads, each_a, -sign)
    steps = add(steps, block, 2, every_a, leads)
    steps = add(steps, follower, 2, each_a, ~leads)
    return add(steps, block, 3, every_a, 1).reshape(n_bins, n_slots, 4, width)


@jax.jit
def _weigh(rates: Array | None, steps: Array, weight: Array) -> Array:
    """Run through the bins of b in integers, and only then weigh the counts: (B, 4, A)."""

    def next_bin(misses: Array, index: Array) -> tuple[Array, Array]:
        misses = misses + steps[index, ..., :-1] + steps[index, ..., -1:]
        return misses, sum(misses[slot] * weight[slot] for slot in range(len(weight)))

    found = lax.scan(next_bin, jnp.zeros_like(steps[0, ..., :-1]), jnp.arange(len(steps) - 1))[1]
    return found if rates is None else rates + found


@jax.jit
def _arrange(rates: Array, place: Array) -> Array:
    return jnp.moveaxis(rates[place], 0, -1)


def _axis(name: str, values: Any) -> Array:
    values = checks.in_range(f"the cost {name}", values, low=0)
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"the cost {name} has shape {values.shape}; give a list of one or more values")
    return values.reshape(-1)


def grid(proba: Any, y: Any, blocks: Any, a: Any, b: Any, weights: Any = None, *, across_hosts: bool = False) -> Grid:
    """The four non-reward rates of ``Composite(a[i], b[j], blocks)``, for all i and j at once.

    The time is about n*N + n*A*log(B) + A*B, and no array grows as n*A*B. The values of ``a``
    (A,) and ``b`` (B,) may come in any order. It works under ``jit`` and ``vmap``.

    With ``across_hosts``, every process of a ``jax.distributed`` job calls this with its own rows,
    and all get the rates of all rows.
    """
    a, b = _axis("a", a), _axis("b", b)
    cells = 4 * (len(a) + 1) * (len(b) + 1)
    what = f"a grid of {len(a):,} x {len(b):,} cells"
    tiling.require_memory(what, 16 * cells, "use fewer values of a or b (curve is exact with no grid)")
    if cells >= 2**31:
        raise ValueError(f"{what} is over the limit of {2**29:,} cells; use fewer values of a or b")
    rows, partition = summarise(proba, y, blocks, allow_no_rows=across_hosts)
    counts = tiling.sum_hosts(class_counts(rows.y, len(partition.index)), across_hosts)
    weight = weight_of_a_row(weights, counts)
    traced = tiling.under_transform(rows, a, b, weight)
    xp = jnp if traced else np
    # Classes whose rows weigh the same share one set of counts.
    if weights is None:
        weight, slot = 1 / counts.sum()[None], 0 * rows.y
    elif traced:
        slot = rows.y
    else:
        weight, of_class = np.unique(weight, return_inverse=True)
        slot = of_class[rows.y].astype(np.int32)
    room = min(COUNT_BYTES, tiling.budget() // 4) // (4 * cells)
    together = int(np.clip(room, 1, min(len(weight), 16)))
    weight = xp.pad(weight, (0, -len(weight) % together)).astype(tiling.float_type())
    order = xp.argsort(b)
    costs = (a.astype(tiling.float_type()), b[order].astype(tiling.float_type()))
    shape = (len(b) + 1, together, 4, len(a) + 1)

    def add_weights(rates: Array | None, first: Array) -> Array:
        mine = (slot >= first) & (slot < first + together)
        tile = (rows, xp.where(mine, slot - first, -1))
        if not traced and len(weight) > together:
            tile = jax.tree.map(lambda field: field[mine], tile)
        steps = tiling.count_rows(_count_tile, tile, costs, shape, 64 * len(a), across_hosts)
        return _weigh(rates, steps, weight[first + np.arange(together)])

    rates = add_weights(None, 0)
    if traced and len(weight) > together:
        rates = lax.fori_loop(1, len(weight) // together, lambda i, r: add_weights(r, i * together), rates)
    elif not traced:
        for first in range(together, len(weight), together):
            rates = add_weights(rates, first)
    return Grid(a, b, _arrange(rates, xp.argsort(order)))
