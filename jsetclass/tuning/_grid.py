"""Non-reward rates on a whole (a, b) grid: bin the interval ends, then take a running sum."""

from operator import itemgetter
from typing import Any, Literal, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, ArrayLike, Labels, Proba
from jsetclass._invalid import nan_unless
from jsetclass.metrics._weights import class_counts, weight_of_a_row
from jsetclass.tuning._grid_counts import Counter, bins, weigh
from jsetclass.tuning._intervals import (
    RankedRows,
    checked_rows,
    rank_rows,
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


def _in_batches(weight: Float[Array, "slots"], cells: int) -> Float[Array, "batches together"]:
    """The weights, in batches whose counts fit in memory together."""
    room = min(COUNT_BYTES, engine.budget() // 4) // (4 * cells)
    together = int(np.clip(room, 1, min(len(weight), 16)))
    padded = engine.active_namespace().pad(weight, (0, -len(weight) % together))
    return padded.astype(engine.float_type()).reshape(-1, together)


def _sorted_by_follower(rows: RankedRows) -> RankedRows:
    """Rows whose followers leave at a similar a share a tile, which can then stop early."""
    lead = rows.follower - rows.Q * np.where(rows.leads, np.clip(rows.other_blocks, 0, 1e30), 0)
    return jax.tree.map(itemgetter(np.argsort(np.maximum(lead, 0) / rows.P.clip(1e-30))), rows)


def _rates(labelled: tuple[Proba, Labels], shared: Any, across_hosts: bool = False) -> Any:
    """(4, A, B). A slot holds the rows of one weight, or in a program those of one class."""
    xp, (partition, a, b, weights) = engine.active_namespace(), shared
    rows = rank_rows(labelled, partition)
    rows = _sorted_by_follower(rows) if xp is np else rows
    counts = engine.sum_hosts(class_counts(rows.y, len(partition.index)), across_hosts)
    slot, weight = 0 * rows.y, 1 / counts.sum()[None]
    if weights is not None:
        slot, weight = rows.y, weight_of_a_row(weights, counts)
        if xp is np:
            weight, merged = np.unique(weight, return_inverse=True)
            slot = merged.astype(np.int32)[slot]
    batches = _in_batches(weight, _cells(a, b))
    together = batches.shape[1]
    costs = tuple(xp.sort(values).astype(engine.float_type()) for values in (a, b))

    def with_batch(rates: Any, number: Any) -> tuple[Any, None]:
        is_own = slot // together == number
        own = (rows, xp.where(is_own, slot % together, -1))
        own = jax.tree.map(itemgetter(is_own), own) if xp is np and len(batches) > 1 else own
        counter = Counter(together * _cells(a, b), engine.rows_per_tile(ROW_BYTES))
        steps = engine.map_rows(counter, own, costs, ROW_BYTES, using="jax", summed=True)
        steps = engine.sum_hosts(steps, across_hosts)
        return weigh(rates, steps, batches[number], len(a) + 1), None

    rates = with_batch(None, 0)[0]
    if len(batches) > 1:
        rates = engine.scan(lambda rates, i: with_batch(rates, i + 1), rates, len(batches) - 1)[0]
    rates = xp.moveaxis(xp.asarray(rates)[: len(b)], 0, -1)
    for axis, values in ((1, a), (2, b)):
        if xp is not np or (np.diff(values) < 0).any():
            rates = xp.take(rates, xp.argsort(xp.argsort(values)), axis=axis)
    return rates


def _program(labelled: tuple[Proba, Labels], shared: Any) -> Float[jax.Array, "4 A B"]:
    is_valid = rows_are_valid(labelled) & ~jnp.isnan(shared[1][:, None] + shared[2])
    return nan_unless(is_valid, _rates(labelled, shared))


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


def _standard_errors(
    found: Grid, given: tuple[Any, ...], weights: Any, across_hosts: bool
) -> Array:
    """The root of the sum over rows of weight^2 (missed - rate)^2, from a grid under weight^2."""
    (proba, y, blocks), rate = given, found.non_reward
    xp = jnp if isinstance(rate, jax.Array) else np
    counts = engine.sum_hosts(class_counts(y, proba.shape[1]), across_hosts)
    squares = weight_of_a_row(weights, counts) ** 2 * counts
    again: Any = rate
    if weights is not None:
        again = grid(proba, y, blocks, found.a, found.b, squares, across_hosts=across_hosts)[2]
    return xp.sqrt(xp.maximum(again * (1 - 2 * rate) + rate**2, 0) * squares.sum())


@overload
def grid(
    proba: ArrayLike,
    y: ArrayLike,
    blocks: ArrayLike,
    a: ArrayLike,
    b: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    across_hosts: bool = False,
    return_error: Literal[False] = False,
) -> Grid: ...
@overload
def grid(
    proba: ArrayLike,
    y: ArrayLike,
    blocks: ArrayLike,
    a: ArrayLike,
    b: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    across_hosts: bool = False,
    return_error: Literal[True],
) -> tuple[Grid, Array]: ...
def grid(
    proba: ArrayLike,
    y: ArrayLike,
    blocks: ArrayLike,
    a: ArrayLike,
    b: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    across_hosts: bool = False,
    return_error: bool = False,
) -> Grid | tuple[Grid, Array]:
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
        return_error: whether also to return each rate's standard error, (4, A, B). It takes the
            rows as independent, and so is too small for groups.

    Returns:
        The two axes, and the rates (4, A, B); and if asked, their errors.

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
        if not across_hosts and engine.is_resident(labelled, shared):
            rates = engine.in_place(_program, (), labelled, shared)
            if weights is not None and not engine.under_transform(rates):
                # Weights that no row has are refused.
                weight_of_a_row(weights, class_counts(jax.device_get(labelled[1]), n_classes))
        else:
            rates = _rates(labelled, (partition, *shared[1:]), across_hosts)
        found = Grid(a, b, rates)
        if not return_error:
            return found
        return found, _standard_errors(found, (*labelled, blocks), weights, across_hosts)
