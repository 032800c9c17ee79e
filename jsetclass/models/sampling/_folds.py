"""Every fold from one set of draws, by importance sampling (Gelfand, Dey & Chang 1992).

A row's likelihood in a class is the mean of its density over that class's draws. Leaving a fold
out changes only the classes that have rows in it. There each draw is weighted by one over the
product of those rows' densities. A *cell* is the rows that one fold has of one class.

Where batches of folds have priors of their own, each is one more factor of their weights.

``drawn`` is a ``Drawn``, or anything else with its ``c``, ``weights``, ``predictive`` and
``log_density``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass.models._likelihood import (
    DOUBTFUL,
    SMOOTHED,
    TRUSTED,
    Mean,
    error_of_weak,
)
from jsetclass.models.conjugate import Batches
from jsetclass.models.sampling._model import Drawn, Problem, log_posteriors
from jsetclass.models.sampling._psis import largest_pareto_k, pareto_k, smoothed
from jsetclass.models.sampling._weights import means_of, row_bytes, weighted_mean

# With a heavier tail the raw weights have no variance.
FINITE_VARIANCE_K = 0.5
# A class that keeps fewer rows is mostly its prior, in whose tails the draws have never been.
FEWEST_ROWS_KEPT = 8
# A mean that rests on fewer draws does not show its own error.
FEWEST_EFFECTIVE_DRAWS = 25
ROWS_SUMMED_AT_ONCE = 2**12


class Scheme(NamedTuple):
    """How rows are left out. With ``n_folds`` of ``None``, one at a time."""

    n_folds: int | None
    refits: int = 0  # at most
    every_fold: bool = False  # whether to refit even the folds that need none
    n_priors: int = 0  # how many batches of folds have a prior of their own
    longest: int = 1  # a bound on the rows of such a batch, and otherwise of a fold


class SortedRows(NamedTuple):
    """Labelled rows, sorted by class and then by fold, with their cells numbered in that order."""

    rows: Float[Array, "n ..."]
    y: Int[Array, "n"]
    fold: Int[Array, "n"]
    prior: Int[Array, "n"]  # which has not seen the fold
    cell: Int[Array, "n"]
    span: Int[Array, "n 4"]  # as in the ``Problem`` of each row's class without its cell
    place: Int[Array, "n"]  # where each of the user's rows is

    @classmethod
    def of(
        cls, rows: Array, y: Array, fold: Array, prior: Any = None, is_joint: bool = False
    ) -> "SortedRows":
        """A joint model's rows of class 1 are only scored, and make up one cell."""
        xp = engine.active_namespace()
        rows, y, fold = map(xp.asarray, (rows, y, fold))
        order = xp.lexsort((fold, y))
        y, fold = y[order], fold[order]
        parts = fold * (y == 0) if is_joint else fold
        is_first = xp.append(False, (y[1:] != y[:-1]) | (parts[1:] != parts[:-1])).astype(np.int32)
        cell = engine.running(xp.add, is_first)
        (start, stop), (gap, gap_end) = _ends(y, y), _ends(cell, cell)
        span = xp.stack([start, gap, gap_end, stop], axis=1).astype(np.int32)
        prior = 0 * fold if prior is None else xp.asarray(prior)[order]
        return cls(rows[order], y, fold, prior, cell, span, xp.argsort(order))

    def classes(self, c: Int[Array, "J"]) -> Problem:
        """The problems that leave nothing out."""
        xp, (start, stop) = engine.active_namespace(), _ends(self.y, c)
        span = xp.stack([start, stop, stop, stop], axis=1).astype(np.int32)
        none = xp.full(len(c), -1, np.int32)
        return Problem(c.astype(np.int32), none + 1, none, span, xp.zeros(len(c)))

    def without_cells(self, rows: Int[Array, "J"]) -> Problem:
        """For each of these rows, its class without its fold."""
        c, prior, fold = (own[rows].astype(np.int32) for own in (self.y, self.prior, self.fold))
        return Problem(c, prior, fold, self.span[rows], engine.active_namespace().zeros(len(rows)))

    def of_own_class(self, values: Shaped[Array, "#n N"]) -> Shaped[Array, "n"]:
        """0 for a row that is only scored."""
        is_fitted = self.y < values.shape[1]
        if len(values) == 1:
            return engine.take(values[0], self.y * is_fitted) * is_fitted
        return engine.choose(
            is_fitted, engine.column_at(values, self.y * is_fitted), values.dtype.type(0)
        )

    def is_in_large_cell(self) -> Bool[Array, "n"]:
        return is_large(self.span[:, 2] - self.span[:, 1], self.span[:, 3] - self.span[:, 0])


def is_large(size: Any, of_class: Any) -> Any:
    """Whether a cell moves its class too far. The weights that would show it are too rare to draw.

    For a normal posterior, k is the cell's share of its class.
    """
    return (size >= FINITE_VARIANCE_K * of_class) | (of_class - size < FEWEST_ROWS_KEPT)


def _ends(ascending: Int[Array, "n"], values: Int[Array, "J"]) -> tuple[Array, Array]:
    start, stop = engine.active_namespace().searchsorted(ascending, values + np.array([[0], [1]]))
    return start, stop


class FoldMeans(NamedTuple):
    """For each row and class, without the row's fold. ``pareto_k`` is -inf if nothing is left out.

    The ``status`` is ``DOUBTFUL`` where importance sampling cannot carry that cell.
    """

    mean: Mean
    status: Int[Array, "n N"]
    pareto_k: Float[Array, "n N"]
    refitted: Bool[Array, "n N"]


class Estimates(NamedTuple):
    """The same in the user's order, with the doubt that a mean of too few draws deserves."""

    log_f: Float[Array, "n N"]
    error: Float[Array, "n N"]
    status: Int[Array, "n N"]
    pareto_k: Float[Array, "n N"]
    refitted: Bool[Array, "n N"]

    @classmethod
    def of(cls, folds: FoldMeans, place: Any, fewest: int = FEWEST_EFFECTIVE_DRAWS) -> "Estimates":
        xp = engine.active_namespace()
        weak = ~(folds.mean.effective >= fewest)
        status = xp.where(weak, DOUBTFUL, folds.status).astype(np.int8)
        found = (folds.mean.log_f, error_of_weak(folds.mean, weak, xp), status, *folds[2:])
        return cls(*(x[place] for x in found))


def estimates_of_new_rows(drawn: Any, rows: Float[Array, "n q+d"]) -> tuple[Array, Array]:
    """log f (n, N), and its standard error."""
    mean = means_of(drawn.predictive, rows)
    weak = ~(mean.effective >= FEWEST_EFFECTIVE_DRAWS)
    return mean.log_f, error_of_weak(mean, weak, engine.active_namespace())


def is_carried(
    k: Array, effective: Array, weights: Float[Array, "*J L 1+B"], is_harmonic: bool
) -> Bool[Array, "T *J"]:
    """Whether importance weights can be trusted.

    One row's own mean ``is_harmonic``, and unless it is smoothed it takes in all of the tail. With
    few draws k is noisy, and weights that keep most of their worth have no tail to speak of.
    """
    n_draws, worth = weights.shape[-2], 1 / (weights[..., 0] ** 2).sum(axis=-1)
    most = FINITE_VARIANCE_K if is_harmonic else largest_pareto_k(n_draws)
    is_light = (k <= most) | (effective >= 0.7 * worth)
    return is_light & (effective >= min(FEWEST_EFFECTIVE_DRAWS, n_draws / 10))


def _by_class(
    mean: Mean, k: Array, in_large_cell: Array, weights: Array, is_harmonic: bool = False
) -> FoldMeans:
    """``mean`` has the classes first."""
    xp, mean = engine.active_namespace(), jax.tree.map(lambda x: x.T, mean)
    carried = is_carried(k, mean.effective, weights, is_harmonic) & ~in_large_cell
    status = xp.where((k == -np.inf) | carried, TRUSTED, DOUBTFUL).astype(np.int8)
    return FoldMeans(mean, status, k, xp.zeros(k.shape, bool))


def _without_each_row(tile: tuple[Array, Array, Array], drawn: Any) -> FoldMeans:
    """Leaving a row out of its class turns mean(f) into 1 / mean(1 / f), so one pass does it."""
    xp = engine.active_namespace()
    rows, y, in_large_cell = tile

    def of_class(log_ratio: Array, j: Any) -> tuple[Array, Mean]:
        is_own = y == drawn.c[j]

        def with_own_rows(both: tuple[Array, Array]) -> tuple[Array, Array]:
            terms = engine.choose(is_own, _log_ratio(both[0]), both[0])
            return terms, engine.choose(is_own, terms, both[1])

        both = (drawn.log_density(j, rows), log_ratio)
        terms, log_ratio = engine.unless_idle(is_own.any(), with_own_rows, both)
        mean = weighted_mean(terms, drawn.weights[j])
        sign = xp.where(is_own, -1, 1).astype(terms.dtype)
        largest = xp.where(is_own, np.nan, mean.largest)
        return log_ratio, mean._replace(
            log_f=sign * mean.log_f, centre=sign * mean.centre, largest=largest
        )

    n_draws = drawn.weights.shape[1]
    nothing = xp.zeros((len(y), n_draws), engine.float_type())
    log_ratio, mean = engine.scan(of_class, nothing, len(drawn.c))
    k = xp.where(y[:, None] == drawn.c, pareto_k(log_ratio)[:, None], -np.inf)
    return _by_class(mean, k, in_large_cell[:, None], drawn.weights, True)


def _log_ratio(log_f: Array) -> Array:
    """Rounding can put a draw just past a wall, where its own rows are impossible."""
    return engine.active_namespace().where(log_f > -np.inf, -log_f, log_f)


def _of_own_class(tile: tuple[Array, Array], drawn: Any) -> Float[Array, "T L"]:
    """The rows are sorted, so a tile has few classes."""
    rows, y = tile

    def with_class(log_f: Array, j: Any) -> tuple[Array, None]:
        def with_own_rows(log_f: Array) -> Array:
            return engine.choose(y == drawn.c[j], drawn.log_density(j, rows), log_f)

        return engine.unless_idle((y == drawn.c[j]).any(), with_own_rows, log_f), None

    nothing = engine.active_namespace().zeros((len(y), drawn.weights.shape[1]), engine.float_type())
    return engine.scan(with_class, nothing, len(drawn.c))[0]


def _log_ratios_of_cells(drawn: Any, table: SortedRows, n_cells: int) -> Float[Array, "cells L"]:
    xp, n = engine.active_namespace(), len(table.y)
    length = -(-n // -(-n // ROWS_SUMMED_AT_ONCE))

    def with_rows(total: Array, number: Any) -> tuple[Array, None]:
        at = number * length + xp.arange(length)
        rows, y, cell = (x[xp.minimum(at, n - 1)] for x in (table.rows, table.y, table.cell))
        own = (rows, xp.where(at < n, y, -1))
        log_f = engine.map_rows(_of_own_class, own, drawn, row_bytes(drawn))
        # A constant changes no weight, and without it the sums keep their digits.
        log_f = log_f - log_f.max(axis=1, keepdims=True)
        return engine.add_runs(total, log_f, cell), None

    nothing = xp.zeros((n_cells, drawn.weights.shape[1]), engine.float_type())
    return _log_ratio(engine.scan(with_rows, nothing, -(-n // length))[0])


def _with_k(log_ratio: Array, _: None) -> tuple[Array, Array]:
    return log_ratio, pareto_k(log_ratio)


def _smoothed(log_ratio: Array, _: None) -> tuple[Array, Array]:
    return smoothed(log_ratio)


def _without_folds(tile: tuple[Array, Array, Array], shared: tuple[Any, Array, Array]) -> FoldMeans:
    rows, cells, in_large_cell = tile
    drawn, log_ratios, k = shared

    def of_class(_: None, j: Any) -> tuple[None, Mean]:
        own = log_ratios[cells[:, j]]
        return None, weighted_mean(drawn.log_density(j, rows) + own, drawn.weights[j], own)

    return _by_class(
        engine.scan(of_class, None, len(drawn.c))[1], k[cells], in_large_cell, drawn.weights
    )


def _place_of(y: Int[Array, "n"], drawn: Any) -> Int[Array, "n"]:
    return (y[:, None] == drawn.c).argmax(axis=1)


def _without_each_cell(
    drawn: Any,
    table: SortedRows,
    n_folds: int,
    smooth: bool,
    advance: Callable[[int], Any],
    of_prior: Any = None,
) -> FoldMeans:
    """One pass over the rows finds each cell's weights, and a second the weighted means.

    ``of_prior`` is what the rows' own prior adds to each class's log ratios.
    """
    xp, n, n_draws = engine.active_namespace(), len(table.y), drawn.weights.shape[1]
    n_cells = int(table.cell[-1]) + 1 if xp is np else min(n, len(drawn.c) * n_folds + 1)
    engine.require_memory(
        f"the weights of {n_draws:,} draws in {n_cells:,} pairs of a fold and a class",
        12 * n_cells * n_draws,
        "use fewer folds or draws",
    )
    # After the cells, each class has one with no rows.
    count = n_cells + len(drawn.c)
    log_ratios = _log_ratios_of_cells(drawn, table, count)
    if of_prior is not None:
        y = table.y[xp.searchsorted(table.cell, np.arange(n_cells)).clip(max=n - 1)]
        log_ratios += of_prior[xp.append(_place_of(y, drawn), np.arange(len(drawn.c)))]
    weigh = _smoothed if smooth else _with_k
    log_ratios, k = engine.map_rows(weigh, log_ratios, None, row_bytes(drawn))
    k = xp.where((np.arange(count) < n_cells) | (of_prior is not None), k, -np.inf)
    names = table.y.astype(int) * n_folds + table.fold
    wanted = drawn.c.astype(int) * n_folds + table.fold[:, None]
    at = xp.searchsorted(names, wanted).clip(max=n - 1)
    cells = xp.where(names[at] == wanted, table.cell[at], n_cells + np.arange(len(drawn.c)))
    by_row = (table.rows, cells, table.is_in_large_cell()[at] & (cells < n_cells))
    shared = (drawn.predictive, log_ratios, k)
    return engine.map_rows(_without_folds, by_row, shared, row_bytes(drawn), advance)


def under_own_priors(
    drawn: Drawn, table: SortedRows, scheme: Scheme, advance: Callable[[int], Any]
) -> FoldMeans:
    """Batch by batch. A prior may change what theta means, so all the rows' densities count."""
    xp, n = engine.active_namespace(), len(table.y)
    batches = Batches.of(table.prior - 1, scheme.n_priors, scheme.longest)
    classes = table.classes(drawn.c)

    def posteriors(prior: Any) -> Float[Array, "J L"]:
        problems = classes._replace(prior=(classes.prior + prior).astype(np.int32))

        def of_class(_: None, j: Any) -> tuple[None, Array]:
            problem = jax.tree.map(lambda x: xp.asarray(x[j]), problems)
            return None, log_posteriors(drawn.model, problem, drawn.theta[j], table.rows)

        return engine.scan(of_class, None, len(drawn.c))[1]

    whole = posteriors(0)

    def of_batch(_: None, b: Any) -> tuple[None, FoldMeans]:
        own, rows = drawn._replace(prior=0 * drawn.c + b + 1), batches.rows[b]
        at = xp.minimum(rows, n - 1)
        # Padding has a class that comes after all the others.
        y = xp.where(rows < n, table.y[at], xp.maximum(table.y[-1], drawn.c.max()) + 1)
        part = SortedRows.of(table.rows[at], y, table.fold[at] * (rows < n))._replace(
            span=table.span[at]
        )
        of_prior = posteriors(b + 1) - whole
        found = _without_each_cell(own, part, scheme.n_folds or n, False, int, of_prior)
        advance(int(np.sum(rows < n)) if xp is np else 0)
        return None, found

    return batches.joined(engine.scan(of_batch, None, scheme.n_priors)[1])


def weighted_folds(
    drawn: Any,
    table: SortedRows,
    n_folds: int | None,
    smooth: bool = False,
    advance: Callable[[int], Any] = int,
) -> FoldMeans:
    """With a column for each of the classes that are ``drawn``.

    Only draws of equal weight may be smoothed, since that would undo the control variates.
    """
    if n_folds is None and not smooth and drawn.predictive is drawn:
        by_row = (table.rows, table.y, table.is_in_large_cell())
        return engine.map_rows(_without_each_row, by_row, drawn, row_bytes(drawn), advance)
    folds = _without_each_cell(drawn, table, n_folds or len(table.y), smooth, advance)
    if not smooth:
        return folds
    rests_on_it = (folds.status == TRUSTED) & (folds.pareto_k >= FINITE_VARIANCE_K)
    return folds._replace(status=engine.choose(rests_on_it, np.int8(SMOOTHED), folds.status))
