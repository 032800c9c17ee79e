"""Which rows share a prior.

The default prior is estimated from the rows and can outweigh thousands of them, so a fold must not
use one that has seen its rows. It is estimated again without each fold. Where that would be slow
and change little, folds are dealt into batches, and a batch's folds share a prior that has seen
none of them.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int, Shaped

from jsetclass._arrays import Array, PyTree, namespace
from jsetclass._engine import vector_width
from jsetclass._groups import dealing_order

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
