"""Cells that importance sampling cannot carry, drawn afresh without their rows, the worst first."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass._progress import stage
from jsetclass.models._likelihood import DOUBTFUL
from jsetclass.models.montecarlo._mean import MIN_EFFECTIVE_DRAWS, Mean, log_mean, row_bytes
from jsetclass.models.montecarlo.pipeline._draws import ChainSettings, FitInputs, Host, draw
from jsetclass.models.montecarlo.pipeline._folds import Folds
from jsetclass.models.montecarlo.pipeline._model import DrawnModel, FoldTable, Problem, one_class_of

BRIDGE_STEPS = 50


class Refits(NamedTuple):
    """At ``most`` so many cells are drawn afresh. One with healthy chains gets this ``status``."""

    most: int
    status: int


class _Progress(NamedTuple):
    """The folds so far. A row is ``pending`` while its own cell awaits a refit."""

    folds: Folds
    pending: Bool[Array, "n"]
    refitted: Bool[Array, "n N"]
    room: Int[Array, ""]  # for further refits


def _bridged(mean: Mean, without: Float[Array, "L"], with_it: Float[Array, "M"]) -> Mean:
    """One row's likelihood without itself, by bridge sampling (Meng & Wong 1996).

    For an outlier, the mean over the fold's draws is too low, and the harmonic mean over the whole
    class's draws too high. The bridge uses their overlap.
    """
    sizes = np.log(len(with_it) / len(without))

    def sides(log_f: Array) -> tuple[Array, Array]:
        sigmoid = jax.nn.log_sigmoid
        return sigmoid(without + sizes - log_f), sigmoid(log_f - sizes - with_it)

    def step(_: int, log_f: Array) -> Array:
        up, down = map(jax.nn.logsumexp, sides(log_f))
        return log_f + up - down

    log_f = lax.fori_loop(0, BRIDGE_STEPS, step, jax.nn.logsumexp(without) - np.log(len(without)))
    effective = jnp.minimum(*(1 / jnp.sum(jax.nn.softmax(side) ** 2) for side in sides(log_f)))
    # Each side of the bridge adds its own variance.
    return mean._replace(log_f=log_f, effective=effective, error=jnp.sqrt(2 / effective))


def _tile_of_fold(tile: tuple[Array, Array], density: DrawnModel) -> Mean:
    rows, in_fold = tile

    def mean() -> Mean:
        return log_mean(density.log_density(rows))

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(mean))
    return lax.cond(engine.in_any_member(in_fold.any()), mean, lambda: nothing)


def _mean_in_fold(job: tuple[DrawnModel, Problem], shared: tuple[DrawnModel, FoldTable]) -> Mean:
    """At the fold's rows. One row alone is bridged to the ``whole`` class, if its mean is weak."""
    density, problem = job
    whole, table = shared
    in_fold = (table.fold == problem.without) & (table.y >= 0)
    size = row_bytes(4 * density.n_draws, 0)
    mean = engine.map_rows(_tile_of_fold, (table.rows, in_fold), density, size)
    row = table.rows[in_fold.argmax()][None]
    at_row = (own.log_density(row)[:, 0] for own in (density, one_class_of(whole, problem.c)))
    is_bridged = (in_fold.sum() == 1) & ~(mean.effective >= MIN_EFFECTIVE_DRAWS)
    is_bridged &= jnp.isfinite(mean.log_f)
    return jax.tree.map(partial(jnp.where, is_bridged), _bridged(mean, *at_row), mean)


@partial(jax.jit, static_argnums=2)
def _worst_cells(
    so_far: _Progress, table: FoldTable, count: int
) -> tuple[Problem, Bool[Array, "count"]]:
    """The pending cells with the largest Pareto k, and which of those places are filled."""
    k = jnp.nan_to_num(engine.column_at(so_far.folds.pareto_k, table.y.clip(0)), nan=jnp.inf)

    def next_cell(pending: Bool[Array, "n"], place: Array) -> tuple[Array, Any]:
        row = jnp.where(pending, jnp.nan_to_num(k), -jnp.inf).argmax()
        cell = Problem(table.y[row], table.fold[row])
        others = (table.y != cell.c) | (table.fold != cell.without)
        return pending & others, (cell, pending[row] & (place < so_far.room))

    return lax.scan(next_cell, so_far.pending, jnp.arange(count))[1]


@jax.jit
def _with_cells(
    so_far: _Progress, table: FoldTable, cells: tuple[Problem, Array, Mean, Array]
) -> _Progress:
    """``cells`` holds the problems, whether each was drawn, its means and its status."""
    classes = jnp.arange(so_far.refitted.shape[1])

    def with_cell(so_far: _Progress, cell: Any) -> tuple[_Progress, None]:
        problem, is_drawn, mean, status = cell
        in_fold = (table.fold == problem.without) & is_drawn
        at = in_fold[:, None] & (classes == problem.c)[None, :]
        old = so_far.folds
        mean = jax.tree.map(lambda new, old: jnp.where(at, new[:, None], old), mean, old.mean)
        folds = Folds(mean, jnp.where(at, status, old.status), old.pareto_k)
        pending = so_far.pending & ~(in_fold & (table.y == problem.c))
        return _Progress(folds, pending, so_far.refitted | at, so_far.room - is_drawn), None

    return lax.scan(with_cell, so_far, cells)[0]


def with_redrawn_cells(
    folds: Folds,
    whole: DrawnModel,
    fit: FitInputs,
    settings: ChainSettings,
    refits: Refits,
    host: Host,
) -> tuple[Folds, Bool[Array, "n N"]]:
    """The folds with their doubtful cells redrawn, and which entries those are."""
    table = fit.table
    at_once = min(refits.most, engine.jobs_at_once() // settings.chains or 1)
    pending = (engine.column_at(folds.status, table.y.clip(0)) == DOUBTFUL) & (table.y >= 0)
    so_far = _Progress(folds, pending, np.zeros(folds.status.shape, bool), np.array(refits.most))
    if not refits.most:
        return folds, so_far.refitted
    n_draws = settings.chains * settings.draws
    advance: Any = int
    if host.progress and pending.any():
        cells = np.unique(np.column_stack([table.y, table.fold])[pending], axis=0)
        advance = stage(host.progress, "refitting folds", len(cells) * settings.chains)

    def next_cells(so_far: _Progress) -> _Progress:
        problems, wanted = _worst_cells(so_far, table, at_once)
        fresh, health = draw(fit, problems, wanted, settings, advance, host.across_hosts)
        size = 64 * engine.rows_per_tile(row_bytes(4 * n_draws, 0)) * n_draws
        means = engine.map_jobs(_mean_in_fold, (), (fresh, problems), wanted, (whole, table), size)
        status = DOUBTFUL + (refits.status - DOUBTFUL) * health.reliable
        return _with_cells(so_far, table, (problems, wanted, means, status))

    so_far = engine.repeat_while(
        lambda so_far: so_far.pending.any() & (so_far.room > 0), next_cells, so_far
    )
    return so_far.folds, so_far.refitted
