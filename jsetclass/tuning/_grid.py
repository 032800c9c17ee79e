"""Non-reward rates on a whole (a, b) grid: bin the interval ends, then take a running sum."""

from operator import itemgetter
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, ArrayLike, Labels, Proba
from jsetclass._invalid import nan_unless
from jsetclass.metrics._weights import class_counts, weight_of_a_row
from jsetclass.tuning._grid_counts import bins, count_tile, weigh
from jsetclass.tuning._intervals import (
    Rows,
    checked_rows,
    rank_rows,
    ranked_for_host,
    rows_are_valid,
)

# The counts of several weights are built together while they stay this small.
COUNT_BYTES = 2**25
# Nominal: it gives the small tiles that stop early on a CPU.
ROW_BYTES = 2**15


class Grid(NamedTuple):
    """The four non-reward rates on a grid of costs.

    Attributes:
        a: the values of a, (A,).
        b: the values of b, (B,).
        non_reward: (4, A, B), with the criteria in the order of ``metrics.CRITERIA``.
    """

    a: Float[Array, "A"]
    b: Float[Array, "B"]
    non_reward: Float[Array, "4 A B"]


def _cells(a: Array, b: Array) -> int:
    """The number of counts for one weight."""
    return 4 * (len(a) + 1) * bins(len(b))


def _in_batches(
    weight: Float[Array, "slots"], cells: int, xp: ModuleType
) -> Float[Array, "batches together"]:
    """The weights, in batches whose counts fit in memory together."""
    room = min(COUNT_BYTES, engine.budget() // 4) // (4 * cells)
    together = int(np.clip(room, 1, min(len(weight), 16)))
    padded = xp.pad(weight, (0, -len(weight) % together))
    return padded.astype(engine.float_type()).reshape(-1, together)


def _rates_on_host(
    rows: Rows,
    slot: Int[Array, "n"],
    weight: Float[Array, "slots"],
    a: Array,
    b: Array,
    across_hosts: bool,
) -> Float[np.ndarray, "4 A B"]:
    """With known values, rows can be sorted, and each batch of weights sent only its own."""
    weight, merged = np.unique(weight, return_inverse=True)
    batches = _in_batches(weight, _cells(a, b), np)
    together = batches.shape[1]
    costs = tuple(np.sort(values).astype(engine.float_type()) for values in (a, b))
    # Rows whose followers leave at a similar a share a tile, which can then stop early.
    lead = rows.follower - rows.Q * np.where(rows.leads, np.clip(rows.other_blocks, 0, 1e30), 0)
    order = np.argsort(np.maximum(lead, 0) / np.maximum(rows.P, 1e-30))
    batch_of, place = np.divmod(merged.astype(np.int32)[slot], together)
    rates = None
    for number, weight in enumerate(batches):
        mine = order if len(batches) == 1 else order[batch_of[order] == number]
        tile = jax.tree.map(itemgetter(mine), (rows, place))
        steps = engine.count_rows(
            count_tile, tile, costs, together * _cells(a, b), ROW_BYTES, across_hosts
        )
        rates = weigh(rates, steps, weight, len(a) + 1)
    found = np.moveaxis(np.asarray(rates)[: len(b)], 0, -1)
    for axis, values in ((1, a), (2, b)):
        if (np.diff(values) < 0).any():
            found = np.take(found, np.argsort(np.argsort(values)), axis=axis)
    return found


def _weights(weights: Any, y: Labels, counts: Int[Array, "N"]) -> tuple[Labels, Array]:
    """Each row's slot, and the weight of a row in each slot."""
    if weights is None:
        return 0 * y, 1 / counts.sum()[None]
    return y, weight_of_a_row(weights, counts)


def _rates_on_device(labelled: tuple[Proba, Labels], shared: Any) -> Float[jax.Array, "4 A B"]:
    """With unknown values, every batch of weights passes over all rows."""
    partition, a, b, weights = shared
    rows = rank_rows(labelled, partition)
    slot, weight = _weights(weights, rows.y, class_counts(rows.y, len(partition.index)))
    batches = _in_batches(weight, _cells(a, b), jnp)
    together = batches.shape[1]
    costs = tuple(jnp.sort(values).astype(engine.float_type()) for values in (a, b))

    def add_batch(number: int | jax.Array, rates: jax.Array | None) -> jax.Array:
        place = jnp.where(slot // together == number, slot % together, -1)
        steps = engine.count_rows(
            count_tile, (rows, place), costs, together * _cells(a, b), ROW_BYTES
        )
        return weigh(rates, steps, batches[number], len(a) + 1)

    rates = add_batch(0, None)
    if len(batches) > 1:
        rates = lax.fori_loop(1, len(batches), add_batch, rates)
    rates = jnp.moveaxis(rates[: len(b)], 0, -1)
    for axis, values in ((1, a), (2, b)):
        rates = jnp.take(rates, jnp.argsort(jnp.argsort(values)), axis=axis)
    return nan_unless(rows_are_valid(labelled) & ~jnp.isnan(a[:, None] + b), rates)


def _axis(name: str, values: Any) -> Float[Array, "values"]:
    values = checks.in_range(f"the cost {name}", values, low=0)
    if values.ndim > 1 or values.size == 0:
        raise ValueError(
            f"the cost {name} has shape {values.shape}; give a list of one or more values"
        )
    return values.reshape(-1)


def _check_size(a: Array, b: Array) -> None:
    cells = _cells(a, b)
    what = f"a grid of {len(a):,} x {len(b):,} cells"
    engine.require_memory(
        what, 16 * cells, "use fewer values of a or b (curve is exact with no grid)"
    )
    if cells >= 2**31:
        raise ValueError(f"{what} is over the limit of {2**29:,} cells; use fewer values of a or b")


def grid(
    proba: ArrayLike,
    y: ArrayLike,
    blocks: ArrayLike,
    a: ArrayLike,
    b: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    across_hosts: bool = False,
) -> Grid:
    """The four non-reward rates of ``Composite(a[i], b[j], blocks)``, for all i and j at once.

    The time is about n N + n A log(B) + A B, and no array grows as n A B. It works under ``jit``
    and ``vmap``, and the rates of a ``jax.Array`` stay on its devices.

    Args:
        proba: class probabilities (n, N), of rows that the model was not fitted on.
        y: each row's true class number, (n,).
        blocks: each class's block number, (N,).
        a: the values of a, (A,), in any order.
        b: the values of b, (B,), in any order.
        weights: how much each class counts in a rate, (N,). By default every row counts alike.
        across_hosts: if true, every process of a ``jax.distributed`` job calls this with its own
            rows, and all get the result for all rows.

    Returns:
        The two axes, and the rates (4, A, B).

    Examples:
        >>> proba = [[0.8, 0.2], [0.6, 0.4], [0.3, 0.7], [0.6, 0.4]]
        >>> y, blocks = [0, 0, 1, 1], [0, 1]
        >>> rates = grid(proba, y, blocks, a=[0.5], b=[0.1, 1.0, 10.0]).non_reward
        >>> rates[2, 0].tolist()  # how often the set lacks the true class
        [0.0, 0.25, 1.0]
    """
    with engine.on_all_hosts(across_hosts):
        a = _axis("a", a)
        b = _axis("b", b)
        _check_size(a, b)
        labelled, partition = checked_rows(proba, y, blocks, allow_no_rows=across_hosts)
        n_classes = len(partition.index)
        if weights is not None:
            weights = checks.distribution("weights", weights, n_classes)
        shared = (partition.opened(), a, b, weights)
        if across_hosts:
            engine.same_on_all_hosts(
                engine.under_transform(labelled, shared),
                a=a,
                b=b,
                blocks=partition.index,
                weights=weights,
            )
        elif engine.is_resident(labelled, shared):
            rates = engine.in_place(_rates_on_device, (), labelled, shared)
            if weights is not None and not engine.under_transform(rates):
                # Weights that no row has are refused.
                weight_of_a_row(weights, class_counts(jax.device_get(labelled[1]), n_classes))
            return Grid(a, b, rates)
        rows = ranked_for_host(labelled, partition)
        counts = engine.sum_hosts(class_counts(rows.y, n_classes), across_hosts)
        return Grid(
            a, b, _rates_on_host(rows, *_weights(weights, rows.y, counts), a, b, across_hosts)
        )
