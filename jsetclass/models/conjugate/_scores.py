"""The rows of a pass in their classes' posteriors, each with its own fold subtracted.

Single, complete rows make a rectangle. Rows that lack traits or come in groups are ragged, and a
program has none of those.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array, is_traced, namespace
from jsetclass._groups import Groups
from jsetclass.models._algebra import diagonal, grams_by_class, members
from jsetclass.models.conjugate._closed_form import ClosedForm
from jsetclass.models.conjugate._own_priors import (
    Pass,
    numbers_of_a_batch,
    skipped_unless,
)
from jsetclass.models.conjugate._posteriors import Distance, Position, Posteriors
from jsetclass.models.conjugate._statistics import Statistics, lacking, least_share
from jsetclass.models.data import Rows, indices_by

ROWS_A_COLUMN = 8


def _without_own(at: Position, y: Int[Array, "*m"], weight: Any = 1.0) -> tuple[Any, Position, Any]:
    """Each row's log f, with the row taken out of its class if it has one.

    The other results are where it then lies in that class, and whether enough was left of it.
    """
    xp, own = namespace(at, y), at.in_class(y)
    without = own.without_itself(weight)
    is_own = xp.moveaxis(members(y, at.ratio.shape[-1]), 0, -1)
    is_precise = (own.share_left(weight)[..., 0] >= least_share(own.ratio.dtype)) | (y < 0)
    return xp.where(is_own, without.log_density(), at.log_density()), without, is_precise


def _tile_of_rows(tile: tuple[Array, Array], posteriors: Posteriors) -> tuple[Array, Array, Any]:
    log_f, in_own, is_precise = _without_own(posteriors.at(tile[0]), tile[1])
    if is_traced(log_f):
        return log_f, is_precise, None
    fields = np.broadcast_arrays(*in_own.distance())
    return log_f, is_precise, Distance(*(own[..., 0] for own in fields))


def _tile_of_lines(tile: Any, statistics: Statistics) -> tuple[Array, Array, Any]:
    x, y, wanted, priors = tile
    return skipped_unless(wanted.any(), lambda: _tile_of_rows((x, y), statistics.under(priors)))


def scored_as_a_rectangle(own: Pass, y: Array, wanted: Array) -> tuple[Array, Array, Any]:
    """Each row's log f, and whether that is precise; and in NumPy, its distance."""
    X, statistics, batches = own.sample.rows, own.statistics, own.batches
    numbers = own.sample.n_classes * (X.shape[1] + 1)
    if batches is None:
        return engine.map_rows(
            _tile_of_rows, (X, y), statistics.posteriors(), 16 * numbers, using="numpy"
        )
    (count, m), priors = batches.rows.shape, own.priors
    # A line must be long enough to repay factoring its classes.
    longest = max(engine.rows_in_cache(numbers), ROWS_A_COLUMN * X.shape[1])
    if m > longest and not is_traced(X):
        batches, m = batches.cut(longest), longest
        priors = jax.tree.map(lambda x: x.repeat(len(batches.rows) // count, axis=0), priors)
    tiles, size = (*map(batches.split, (X, y, wanted)), priors), numbers_of_a_batch(own.sample, m)
    return batches.joined(
        engine.map_rows(_tile_of_lines, tiles, statistics, 16 * size, using="numpy")
    )


def scored_raggedly(
    own: Pass,
    classes: tuple[Int[np.ndarray, "n"], Groups],
    wanted: Bool[np.ndarray, "n"],
    at: Rows,
    found: tuple[Float[np.ndarray, "n N"], Distance],
) -> Bool[np.ndarray, "n"]:
    """Write the ``wanted`` rows' log f and distance into what is ``found``. Say which are precise.

    The rows may lack traits, and ``classes`` has their groups beside their class numbers.
    """
    sample, columns, (y, groups) = own.sample, own.statistics.columns, classes
    at, is_precise = at if own.kept.all() else at[:, own.kept], np.ones(len(y), bool)
    log_jacobian = -np.log(columns.spread[sample.q :]).sum()

    def record(rows: np.ndarray, distance: Distance, among: Any = ...) -> None:
        for field, values in zip(found[1], distance, strict=True):
            field[rows[among]] = np.broadcast_to(values, (*rows.shape, 1))[..., 0][among]

    def answer(tile: tuple[np.ndarray, np.ndarray, ClosedForm]) -> None:
        index, batch, posteriors = tile
        x = at.take(index, axis=0)
        x = (x - columns.centre) / columns.spread if columns.centre.any() or log_jacobian else x
        subtracts = (y[index] >= 0).all()
        for some, position in posteriors.positions(x, batch):
            rows = index[some]
            if subtracts and groups is None:
                weight = 1.0 if sample.weight is None else sample.weight[rows, None]
                log_f, in_own, is_precise[rows] = _without_own(position, y[rows], weight)
            else:
                log_f, in_own = position.log_density(), position.in_class(sample.y[rows])
            found[0][rows] = log_f + log_jacobian if log_jacobian else log_f
            record(rows, in_own.distance())
        for pairs in _without_groups(own, groups, tile) if subtracts and groups is not None else ():
            is_precise[index[pairs.place[~pairs.is_sound[pairs.which]]]] = False
            for some, position in pairs.posteriors.positions(x[pairs.place], pairs.which):
                rows, c = index[pairs.place[some]], pairs.classes[pairs.which[some]]
                found[0][rows, c] = position.log_density()[..., 0] + log_jacobian
                record(rows, position.distance(), y[rows] == c)

    list(engine.side_by_side(answer, _tiles_of_batches(own, np.flatnonzero(wanted))))
    return is_precise


def _tiles_of_batches(
    own: Pass, index: Int[np.ndarray, "m"]
) -> Iterator[tuple[Int[np.ndarray, "some"], Int[np.ndarray, "some"], ClosedForm]]:
    """Some of the rows, the number of each one's prior, and the classes under those priors."""
    if own.batches is None:
        yield index, np.zeros(len(index), np.int8), _under_priors(own, slice(None))
        return
    rows, real = own.batches.rows, own.batches.real
    step = engine.rows_at_once(2 * numbers_of_a_batch(own.sample, rows.shape[1]))
    for some in engine.chunks(len(rows), step):
        yield rows[some][real[some]], np.nonzero(real[some])[0], _under_priors(own, some)


def _under_priors(own: Pass, some: slice) -> ClosedForm:
    """The whole classes under some of the pass's priors, in its standard units."""
    priors, frames, nu = own.priors, own.statistics.frames, own.sample.nu
    if own.batches is not None:
        priors = jax.tree.map(lambda x: x[some], priors)
    gram, df = own.statistics.gram_under(priors)
    by_class = (len(priors.level), own.sample.n_classes)
    origin, gram, df, nu = jax.tree.map(
        lambda x, axes: np.broadcast_to(x, by_class + x.shape[x.ndim - axes :]),
        (-frames.shift, gram, df, nu),
        (1, 2, 0, None if nu is None else 0),
    )
    return ClosedForm(origin, gram, df, len(frames.kept), nu)


class _Pairs(NamedTuple):
    """Classes that have each lost a group; and those groups' rows, each with ``which`` pair."""

    posteriors: ClosedForm
    classes: Int[Any, "pairs"]
    is_sound: Bool[np.ndarray, "pairs"]  # whether the subtraction has left enough
    place: Int[np.ndarray, "m"]  # among the tile's rows
    which: Int[np.ndarray, "m"]


def _without_groups(
    own: Pass, groups: Int[np.ndarray, "n"], tile: tuple[np.ndarray, np.ndarray, ClosedForm]
) -> Iterator[_Pairs]:
    """Take each group's rows out of each class that has any."""
    (index, batch, classes), sample, columns = tile, own.sample, own.statistics.columns
    fold = np.unique(groups[index], return_inverse=True)[1]
    step = engine.rows_at_once(classes.gram[0, 0].size)
    for some in indices_by(fold // step, int(fold.max(initial=0)) // step + 1):
        some = some[np.argsort(fold[some], kind="stable")]
        rows, y = index[some], sample.y[index[some]]
        _, first, pair, size = np.unique(
            fold[some] * sample.n_classes + y,
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        whole = classes.take((batch[some[first], None], y[first, None]))
        z = (sample.rows[rows] - columns.centre) / columns.spread - classes.origin[0, y]
        weight = None if sample.weight is None else sample.weight[rows]
        removed = grams_by_class(z.T, pair, len(first), weight)
        if sample.lacks is not None:
            removed += size[:, None, None] * lacking(sample, columns)[y[first]]
        left = whole.gram - removed[:, None]
        is_sound = (diagonal(left) >= least_share(float) * diagonal(whole.gram)).all(axis=(1, 2))
        left[~is_sound] = whole.gram[~is_sound]

        # Each pair of a fold and a class is wanted at every row of that fold.
        start = np.searchsorted(fold[some], fold[some[first]])
        length = np.searchsorted(fold[some], fold[some[first]], side="right") - start
        which = np.repeat(np.arange(len(first)), length)
        wanted = some[np.arange(len(which)) + (start - np.cumsum(length) + length)[which]]
        posteriors = whole._replace(gram=left, df=whole.df - size[:, None])
        yield _Pairs(posteriors, y[first], is_sound, wanted, which)
