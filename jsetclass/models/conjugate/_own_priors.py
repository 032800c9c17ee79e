"""One pass over a table: its statistics, and the prior that they give without each batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from jsetclass import _engine as engine
from jsetclass._arrays import Array, PyTree, is_traced, namespace
from jsetclass._progress import Progress, stage
from jsetclass.models._algebra import grams_by_class, sums_by_class
from jsetclass.models.conjugate._batches import Batches
from jsetclass.models.conjugate._empirical_bayes import EXCESS_DF, evidence_of_counts, for_columns
from jsetclass.models.conjugate._niw import Moments
from jsetclass.models.conjugate._statistics import Priors, Sample, Statistics, lacking
from jsetclass.models.data import Columns


class Pass(NamedTuple):
    """The statistics of a ``sample``, and its priors: one, or one without each of the ``batches``.

    NumPy rows have lost the columns that are not ``kept``, and traced ones have them masked.
    """

    sample: Sample
    kept: Bool[Array, "w"]
    statistics: Statistics
    batches: Batches | None
    priors: Priors
    is_precise: Bool[Array, "B"]


def numbers_of_a_batch(sample: Sample, m: int) -> int:
    p = sample.rows.shape[1] + 1
    return sample.n_classes * (3 * p**2 + len(EXCESS_DF)) + m * (p + sample.n_classes)


def skipped_unless(is_wanted: Any, work: Callable[[], PyTree]) -> PyTree:
    """Under a transform, a tile that holds no wanted row gives zeros."""
    if not is_traced(is_wanted):
        return work()
    once = jax.jit(work)
    nothing = jax.tree.map(jax.numpy.zeros_like, once.eval_shape())
    return engine.unless_idle(is_wanted, lambda _: once(), nothing)


def _own_priors(
    sample: Sample,
    statistics: Statistics,
    by_row: tuple[Array, Array, Array],
    batches: Batches,
    progress: Progress,
) -> tuple[Priors, Bool[Array, "B"]]:
    """Of the moments less each batch, and whether those are precise."""
    z, y, wanted = by_row
    xp, n_classes = namespace(z, y), sample.n_classes
    lacks = lacking(sample, statistics.columns)

    def of_tile(tile: Any, shared: Any) -> tuple[Priors, Array]:
        (z, y, weight, wanted), (statistics, by_lost_class) = tile, shared
        whole = statistics.moments

        def estimated() -> tuple[Priors, Array]:
            lost = sums_by_class(z.mT[:, :0], y, n_classes)[0]
            gram = whole.gram - grams_by_class(z.mT, y, n_classes, weight)
            rows, gram = whole.rows - lost, gram - lost[..., None, None] * lacks
            rest = Moments(rows, whole.origin, xp.where(rows[..., None, None] > 0, gram, 0))
            is_precise = statistics.leaves_enough(rest)
            # A batch that is to be done again must not spoil the others, or the gradient.
            rows, gram = engine.choose(
                is_precise, (rows, rest.gram), (whole.rows[None], whole.gram[None])
            )
            rest = Moments(rows, whole.origin, gram)
            of_counts = None if by_lost_class is None else by_lost_class[y[:, 0]]
            return statistics.priors(rest, of_counts), is_precise

        return skipped_unless(wanted.any(), estimated)

    (count, m), by_lost_class = batches.rows.shape, None
    if m == 1 and xp is not np:  # These terms are dear, and there are few. The last is for -1.
        assert statistics.moments is not None
        rows = xp.maximum(statistics.moments.rows - xp.arange(2)[:, None], 0)
        whole, less = evidence_of_counts(rows[..., None], statistics.frames.kept)
        by_lost_class = whole.sum(axis=0) + xp.pad(less - whole, ((0, 1), (0, 0)))
    z, y, weight, wanted = jax.tree.map(batches.split, (z.T, y, sample.weight, wanted))
    tiles = (z, xp.where(batches.real, y, -1), weight, wanted)
    shared = (statistics, by_lost_class)
    advance = stage(progress, "priors of folds", count)
    size = (4 if xp is np else 16) * numbers_of_a_batch(sample, m)
    return engine.map_rows(of_tile, tiles, shared, size, advance, using="numpy")


def pass_over(
    sample: Sample,
    y: tuple[Array, Array],
    columns: Columns,
    batches: Batches | None,
    wanted: Bool[Array, "n"],
    progress: Progress,
) -> Pass:
    """``y`` has each row's class for the prior and for the classes, or -1."""
    kept = columns.kept
    if not is_traced(sample, y, columns) and not kept.all():
        at, w = np.flatnonzero(kept), np.flatnonzero(np.append(True, kept))
        sample = sample._replace(
            rows=sample.rows[:, at],
            recipe=for_columns(sample.recipe, at, sample.q),
            q=int(kept[: sample.q].sum()),
            lacks=None if sample.lacks is None else sample.lacks[:, w[:, None], w],
        )
        columns = Columns(kept[at], columns.centre[at], columns.spread[at], columns.reach)
    statistics, z = Statistics.of(sample, *y, columns)
    if batches is None:
        return Pass(sample, kept, statistics, None, statistics.priors(), np.ones(1, bool))
    priors, is_precise = _own_priors(sample, statistics, (z, y[0], wanted), batches, progress)
    if not is_traced(batches):
        is_precise &= np.bincount(batches.batch, minlength=len(is_precise)) <= batches.rows.shape[1]
    return Pass(sample, kept, statistics, batches, priors, is_precise)
