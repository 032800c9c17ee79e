"""One pass over a table: its statistics, and the prior that they give without each batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int, Shaped

from jsetclass import _engine as engine
from jsetclass._arrays import Array, PyTree, is_traced, namespace
from jsetclass._engine import vector_width
from jsetclass._groups import dealing_order
from jsetclass._progress import Progress, stage
from jsetclass.models._algebra import grams_by_class, sums_by_class
from jsetclass.models.conjugate._empirical_bayes import EXCESS_DF, evidence_of_counts, for_columns
from jsetclass.models.conjugate._niw import Moments
from jsetclass.models.conjugate._statistics import Priors, Sample, Statistics, lacking
from jsetclass.models.data import Standardiser

# Which rows share a prior.
# The default prior is estimated from the rows and can outweigh thousands of them, so a fold must
# not use one that has seen its rows. It is estimated again without each fold. Where that would be
# slow and change little, folds are dealt into batches, and a batch's folds share a prior that has
# seen none of them.

FEWEST_BATCHES = 10
# Where each prior takes a run of EM, there are so many, or as many as make up so many rows in all.
EM_BATCHES, ROWS_FOR_EM = 20, 10_000
# Sharing a prior moves log odds by about sqrt(d / (n * batches)) for each sd between two classes.
LEAST_PRECISION = 250_000
# The numbers that the priors of up to 2,500 rows may take anyway, and those of 2,000 or more at
# most. Small tables need them most.
FREE_NUMBERS, MOST_NUMBERS = 2e6, 1e7
# A large table is split in runs of neighbouring rows, which memory serves faster.
RUNS_A_BATCH = 1000


def batch_count(n: int, n_folds: int, shape: tuple[int, int, int], effort: float = 1.0) -> int:
    """How many priors to estimate for n rows. The ``shape`` is N, q and d."""
    n_classes, d, p = shape[0], shape[2], 1 + shape[1] + shape[2]
    numbers = n_classes * (40 + p**2 + 0.003 * p**3)
    free, most = FREE_NUMBERS * min(2500 / n, 1), MOST_NUMBERS * np.clip(2000 / n, 1, 8)
    afforded = effort * np.clip(LEAST_PRECISION * d / n, free / numbers, most / numbers)
    return min(n_folds, max(int(afforded), FEWEST_BATCHES))


def em_batch_count(n: int) -> int:
    return max(EM_BATCHES, ROWS_FOR_EM // n)


class Batches(NamedTuple):
    """Each row's ``batch``, and the batches as a rectangle of row numbers, with n for padding.

    Row i lies at rows[batch[i], place[i]]. If each row is a batch, the table as it lies is the
    rectangle, and there is no ``place``.
    """

    rows: Int[Any, "B m"]
    batch: Int[Any, "n"]
    place: Int[Any, "n"] | None

    @classmethod
    def stratified(cls, y: Int[Array, "n"], count: int) -> "Batches":
        """Of single rows."""
        xp, n = namespace(y), len(y)
        row = xp.arange(n)
        if count == n:
            return cls(row[:, None], row, None)
        run = max(n // (RUNS_A_BATCH * count), 1)
        order = dealing_order(y[::run])
        runs = xp.pad(run * order, (0, -len(order) % count), constant_values=n).reshape(-1, count)
        rows = xp.minimum(runs.T[..., None] + np.arange(run), n).reshape(count, -1)
        padding = -rows.shape[1] % vector_width() if run > 1 and xp is not np else 0
        rows, turn = xp.pad(rows, ((0, 0), (0, padding)), constant_values=n), xp.argsort(order)
        place = turn[:, None] // count * run + np.arange(run)
        return cls(rows, xp.repeat(turn % count, run)[:n], place.ravel()[:n])

    @classmethod
    def of(cls, batch: Int[Array, "n"], count: int, longest: int) -> "Batches":
        """From each row's number. The rectangle holds a batch's first ``longest`` rows."""
        xp, n = namespace(batch), len(batch)
        order = xp.argsort(batch, stable=True)
        start = xp.searchsorted(batch[order], np.arange(count + 1))
        at = start[:-1, None] + np.arange(longest)
        rows = xp.where(at < start[1:, None], order[xp.minimum(at, n - 1)], n)
        return cls(rows, batch, xp.argsort(order) - start[batch])

    def cut(self, length: int) -> "Batches":
        """Each batch in parts of this length."""
        if self.place is None:
            return self
        parts, n = -(-self.rows.shape[1] // length), len(self.batch)
        spare = ((0, 0), (0, parts * length - self.rows.shape[1]))
        rows = namespace(self).pad(self.rows, spare, constant_values=n).reshape(-1, length)
        return Batches(rows, self.batch * parts + self.place // length, self.place % length)

    @property
    def real(self) -> Bool[Array, "B m"]:
        """False for padding."""
        return self.rows < len(self.batch)

    def split(self, values: Shaped[Array, "n *each"]) -> Shaped[Array, "B m *each"]:
        if self.place is None:
            return values[:, None]
        return namespace(values, self).take(values, self.rows, axis=0, mode="clip")

    def joined(self, tree: PyTree) -> PyTree:
        """Each of its arrays from (B, m, ...) to (n, ...)."""
        if self.place is None:
            return jax.tree.map(lambda x: x[:, 0], tree)
        xp, at = namespace(tree, self), self.batch * self.rows.shape[1] + self.place
        flat = jax.tree.map(lambda x: x.reshape(self.rows.size, *x.shape[2:]), tree)
        return jax.tree.map(lambda x: xp.take(x, at, axis=0, mode="clip"), flat)


# One pass over a table: its statistics, and the prior that they give without each batch.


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
    columns: Standardiser,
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
        columns = Standardiser(kept[at], columns.centre[at], columns.spread[at], columns.reach)
    statistics, z = Statistics.of(sample, *y, columns)
    if batches is None:
        return Pass(sample, kept, statistics, None, statistics.priors(), np.ones(1, bool))
    priors, is_precise = _own_priors(sample, statistics, (z, y[0], wanted), batches, progress)
    if not is_traced(batches):
        is_precise &= np.bincount(batches.batch, minlength=len(is_precise)) <= batches.rows.shape[1]
    return Pass(sample, kept, statistics, batches, priors, is_precise)
