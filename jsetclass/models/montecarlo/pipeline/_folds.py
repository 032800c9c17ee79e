"""Every fold from one set of draws, by importance sampling (Gelfand, Dey & Chang 1992).

A row's likelihood in a class is the mean of its density over that class's draws. Leaving a fold
out changes only the classes that have rows in it. There each draw is weighted by one over the
product of those rows' densities. A *cell* is the rows that one fold has of one class.

``densities`` is any pytree with an axis of classes, of which one class has ``n_draws`` and
``log_density(rows)``.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array, PyTree
from jsetclass._progress import Progress, stage
from jsetclass.models._likelihood import DOUBTFUL, SMOOTHED, TRUSTED
from jsetclass.models.conjugate.device import members
from jsetclass.models.montecarlo._mean import MIN_EFFECTIVE_DRAWS, Mean, log_mean, row_bytes
from jsetclass.models.montecarlo.pipeline._model import FoldTable, one_class_of
from jsetclass.models.montecarlo.pipeline._psis import largest_pareto_k, smoothed

# With a heavier tail the raw weights have no variance, and the estimate rests on the smoothing.
FINITE_VARIANCE_K = 0.5
# A class that keeps fewer rows is mostly its prior, in whose tails the draws have never been.
FEWEST_ROWS_KEPT = 5
ROWS_SUMMED_AT_ONCE = 64


class Folds(NamedTuple):
    """For each row and class, without the row's fold. ``pareto_k`` is -inf if nothing is left out.

    The ``status`` is ``DOUBTFUL`` where importance sampling cannot carry that cell.
    """

    mean: Mean
    status: Int[Array, "n N"]
    pareto_k: Float[Array, "n N"]


class _Weights(NamedTuple):
    log_weights: Float[Array, "cells L"]
    pareto_k: Float[Array, "cells"]
    status: Int[Array, "cells"]


def _weights(log_f: Float[Array, "cells L"], is_large: Bool[Array, "cells"]) -> _Weights:
    """From each draw's log likelihood of each cell."""
    n_draws = log_f.shape[1]
    log_weights, k = smoothed(-log_f)
    effective = 1 / jnp.exp(2 * log_weights).sum(axis=1)
    is_enough = effective >= min(MIN_EFFECTIVE_DRAWS, n_draws / 10)
    carries = (k <= largest_pareto_k(n_draws)) & is_enough & ~is_large
    status = jnp.where(carries, jnp.where(k < FINITE_VARIANCE_K, TRUSTED, SMOOTHED), DOUBTFUL)
    return _Weights(log_weights, k, status)


def _is_large(size: Int[Array, "cells"] | int, of_class: Int[Array, "cells"]) -> Array:
    """Whether a cell moves its class too far. The weights that would show it are too rare to draw.

    For a normal posterior, k is the cell's share of its class.
    """
    return (size >= FINITE_VARIANCE_K * of_class) | (of_class - size < FEWEST_ROWS_KEPT)


def _count_of(densities: PyTree) -> tuple[int, int]:
    """The classes, and the draws of each."""
    one = jax.eval_shape(lambda all_classes: one_class_of(all_classes, 0), densities)
    return len(jax.tree.leaves(densities)[0]), one.n_draws


def _tile_without_each_row(tile: tuple[Array, Array, Array], densities: PyTree) -> Folds:
    rows, y, is_large = tile
    n_classes, n_draws = _count_of(densities)

    def one_class(own: Any, item: tuple[Any, PyTree]) -> tuple[Any, Mean]:
        log_f = item[1].log_density(rows)
        return jnp.where((y == item[0])[None, :], log_f, own), log_mean(log_f)

    nothing = jnp.zeros((n_draws, len(y)))
    own, means = lax.scan(one_class, nothing, (jnp.arange(n_classes), densities))
    weights = _weights(own.T, is_large)
    left_out = Folds(log_mean(own, weights.log_weights.T), weights.status, weights.pareto_k)
    whole = Folds(jax.tree.map(jnp.transpose, means), jnp.array(TRUSTED), jnp.array(-np.inf))
    member = members(jnp.asarray(y), n_classes).T
    return jax.tree.map(
        lambda own, others: jnp.where(member, own[:, None], others), left_out, whole
    )


@partial(jax.jit, static_argnums=1)
def _is_large_row(y: Int[Array, "n"], n_classes: int) -> Bool[Array, "n"]:
    return _is_large(1, engine.take(members(jnp.asarray(y), n_classes).sum(axis=1), y))


def _map_rows(kernel: Any, rows: PyTree, shared: PyTree, like: PyTree, progress: Progress) -> Any:
    """For a kernel that holds a few numbers for every draw of ``like`` at each row."""
    n_classes, n_draws = _count_of(like)
    advance = stage(progress, "likelihood", len(rows[0]))
    size = row_bytes(4 * n_draws, 0) + 4 * int(np.prod(rows[0].shape[1:]))
    return engine.map_rows(kernel, rows, shared, size, 32 * n_classes, advance)


def without_each_row(densities: PyTree, table: FoldTable, progress: Progress = None) -> Folds:
    """Leave-one-out. Each row is its own cell, so one pass over the rows does it."""
    rows = (table.rows, table.y, _is_large_row(table.y, _count_of(densities)[0]))
    return _map_rows(_tile_without_each_row, rows, densities, densities, progress)


def _log_likelihoods_of_cells(
    densities: PyTree, table: FoldTable, cell: Int[Array, "n"], n_cells: int
) -> Float[Array, "cells L"]:
    """The rows come in order of their cells, so a tile has few classes and consecutive cells."""
    length, n_draws = ROWS_SUMMED_AT_ONCE, _count_of(densities)[1]
    tiles = jax.tree.map(
        lambda x: engine.padded(x, length).reshape(-1, length, *x.shape[1:]),
        (table.rows, table.y, cell),
    )
    present = (jnp.arange(tiles[1].size) < len(cell)).reshape(-1, length)

    def add_tile(total: Any, tile: Any) -> tuple[Any, None]:
        rows, y, cell, present = tile

        def with_class(c: Array, own: Array) -> Array:
            counted = ((y == c) & present)[None, :]
            return jnp.where(counted, one_class_of(densities, c).log_density(rows), own)

        nothing = jnp.zeros((n_draws, length))
        own = lax.fori_loop(jnp.maximum(y[0], 0), y[-1] + 1, with_class, nothing)
        sums = engine.segment_sum(own.T, cell - cell[0], length)
        sums += lax.dynamic_slice_in_dim(total, cell[0], length)
        return lax.dynamic_update_slice_in_dim(total, sums, cell[0], 0), None

    nothing = jnp.zeros((n_cells + length, n_draws))
    return lax.scan(add_tile, nothing, (*tiles, present))[0][:n_cells]


def _tile_of_weights(tile: tuple[Array, Array], _: None) -> _Weights:
    return _weights(*tile)


@partial(jax.jit, static_argnums=(2, 3))
def _weights_of_cells(
    densities: PyTree, table: FoldTable, n_folds: int, n_cells: int
) -> tuple[_Weights, Int[Array, "n N"]]:
    """The weights, and the cell that each row's fold has in each class.

    Where it has none, that is one more cell at the end, with equal weights.
    """
    n_classes, n_draws = _count_of(densities)
    name = jnp.where(table.y < 0, -1, table.y * n_folds + table.fold)
    order = jnp.argsort(name)
    names = name[order]
    is_first = jnp.append(False, names[1:] != names[:-1]) & (names >= 0)
    cell = engine.running(jnp.add, is_first.astype(int)) - (names[0] < 0) * (names >= 0)
    in_order = jax.tree.map(lambda x: x[order], table)
    log_f = _log_likelihoods_of_cells(densities, in_order, cell, n_cells)

    size = engine.segment_sum((names >= 0).astype(int), cell, n_cells)
    c = engine.segment_max(in_order.y, cell, n_cells).clip(0)
    is_large = _is_large(size, engine.take(members(jnp.asarray(table.y), n_classes).sum(axis=1), c))
    weights = engine.map_rows(_tile_of_weights, (log_f, is_large), None, 16 * n_draws)
    equal: Any = (jnp.full(n_draws, -np.log(n_draws)), -np.inf, TRUSTED)
    weights = _Weights(
        *(jnp.insert(x, n_cells, last, axis=0) for x, last in zip(weights, equal, strict=True))
    )

    wanted = jnp.arange(n_classes)[None, :] * n_folds + table.fold[:, None]
    place = jnp.searchsorted(names, wanted).clip(max=len(names) - 1)
    return weights, jnp.where(names[place] == wanted, cell[place], n_cells)


def _tile_without_folds(tile: tuple[Array, Array], shared: tuple[PyTree, _Weights]) -> Folds:
    rows, cells = tile
    densities, weights = shared

    def one_class(item: tuple[PyTree, Int[Array, "T"]]) -> Mean:
        density, cell = item
        return log_mean(density.log_density(rows), weights.log_weights[cell].T)

    means = jax.tree.map(jnp.transpose, lax.map(one_class, (densities, cells.T)))
    return Folds(means, weights.status[cells], weights.pareto_k[cells])


def cell_count(y: Int[Array, "n"], fold: Int[Array, "n"], n_classes: int, n_folds: int) -> int:
    """How many cells to make room for. Of traced rows, only a bound is known."""
    most = min(len(y), n_classes * n_folds)
    if not isinstance(y, np.ndarray) or not isinstance(fold, np.ndarray):
        return most
    # A power of two, so that similar tables share compiled code.
    return min(most, 2 ** len(np.unique(y.astype(int) * n_folds + fold)).bit_length())


def without_each_fold(
    densities: PyTree, table: FoldTable, n_folds: int, n_cells: int, progress: Progress = None
) -> Folds:
    """One pass over the rows finds each cell's weights, and a second the weighted means."""
    n_draws = _count_of(densities)[1]
    engine.require_memory(
        f"the weights of {n_draws:,} draws in {n_cells:,} pairs of a fold and a class",
        12 * n_cells * n_draws,
        "use fewer folds or draws",
    )
    weights, cells = _weights_of_cells(densities, table, n_folds, n_cells)
    return _map_rows(
        _tile_without_folds, (table.rows, cells), (densities, weights), densities, progress
    )
