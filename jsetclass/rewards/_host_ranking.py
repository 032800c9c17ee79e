"""Classes' standing in their blocks, in NumPy: on a CPU it is faster, and compiles nothing.

Arrays here have classes first, (N, T), so that each pass runs along a chunk of rows. They are in
the kernels' precision, so that a cost chosen by either holds in the other.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jsetclass import _engine as engine
from jsetclass.rewards._ranking import NEARLY_ALL, Partition, Standing, weighed_rings

# Rows this wide are long enough to run along as they lie, and need no transposing.
WIDE = 64


def flushed(values: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """With 0 for subnormal numbers, as the kernels read them."""
    return np.where(np.abs(values) < np.finfo(values.dtype).tiny, 0, values)


def _total(mass: Float[np.ndarray, "K T"]) -> Float[np.ndarray, "T"]:
    """NumPy sums pairwise only along contiguous memory. Across it, a long sum needs more bits."""
    careful = len(mass) >= WIDE and mass.flags.c_contiguous
    return mass.sum(axis=0, dtype=np.float64 if careful else None).astype(mass.dtype)


def _sum_of_others(mass: Float[np.ndarray, "K T"]) -> Float[np.ndarray, "K T"]:
    others = _total(mass) - mass
    rows = np.flatnonzero(mass.max(axis=0) > NEARLY_ALL)
    if not rows.size:
        return others
    rest = mass[:, rows]
    top = rest.argmax(axis=0)
    rest[top, np.arange(len(rows))] = 0
    others[top, rows] = flushed(_total(rest))
    return others


class _SameSize(NamedTuple):
    """Blocks of one size, and their classes."""

    blocks: Int[np.ndarray, "count"]
    classes: Int[np.ndarray, "count size"]


class HostBlocks:
    """A partition for NumPy. Where every class is ``alone``, blocks are numbered as the classes."""

    def __init__(self, partition: Partition) -> None:
        self.count = partition.count
        self.alone = partition.ratios is None and partition.count == len(partition.index)
        self.index = np.arange(self.count) if self.alone else np.asarray(partition.index)
        self.dtype = engine.float_type()
        self._outer = [HostBlocks(level) for level in partition.outer]
        self._ratios = None if partition.ratios is None else self._laid_out(partition.ratios)
        sizes = np.bincount(self.index)
        order = np.argsort(self.index, kind="stable")
        starts = np.cumsum(sizes) - sizes
        self._by_size = [
            _SameSize(
                np.flatnonzero(sizes == size), order[starts[sizes == size, None] + range(size)]
            )
            for size in np.unique(sizes)
        ]

    def classes_first(self, proba: Float[np.ndarray, "T N"]) -> Float[np.ndarray, "N T"]:
        order: Literal["F", "C"] = "F" if self.alone and self.count >= WIDE else "C"
        return np.asarray(proba.T, self.dtype, order=order)

    def _laid_out(self, cost: Any) -> Float[np.ndarray, "#N #n"]:
        """A cost that broadcasts against (n, N), laid out and rounded as the probabilities are."""
        largest = np.finfo(self.dtype).max
        return flushed(np.minimum(np.atleast_2d(cost).T, largest).astype(self.dtype))

    def outside(self, mass: Float[np.ndarray, "K T"]) -> Float[np.ndarray, "K T"]:
        """Each block's Q."""
        if self._ratios is None:
            return _sum_of_others(mass)
        beyond = [level.outside(level.reduce(np.add, mass))[level.index] for level in self._outer]
        return flushed(weighed_rings([_sum_of_others(mass), *beyond], self._ratios))

    def reduce(self, how: np.ufunc, values: Shaped[np.ndarray, "N T"]) -> Shaped[np.ndarray, "K T"]:
        """Within blocks."""
        if self.alone:
            return values
        found = np.empty((self.count, values.shape[1]), values.dtype)
        for blocks, classes in self._by_size:
            careful = how is np.add and classes.shape[1] >= WIDE
            found[blocks] = how.reduce(values[classes], 1, np.float64 if careful else None)
        return found

    def leaders(
        self, p: Float[np.ndarray, "N T"], top: Float[np.ndarray, "K T"]
    ) -> Bool[np.ndarray, "N T"]:
        """The first class of each block that has the block's ``top`` probability."""
        precedence = np.arange(len(p), 0, -1, dtype=np.min_scalar_type(len(p)))[:, None]
        tied = (p == top[self.index]) * precedence
        return precedence == self.reduce(np.maximum, tied)[self.index]

    def standing(self, p: Float[np.ndarray, "N T"]) -> Standing:
        mass = self.reduce(np.add, p)
        if self.alone:
            return Standing(mass, self.outside(mass), first=True)
        first = self.leaders(p, self.reduce(np.maximum, p))
        return Standing(mass[self.index], self.outside(mass)[self.index], first)

    def decide(
        self, proba: Float[np.ndarray, "n N"], largest_b: Callable[..., Any], a: Any, b: Any
    ) -> Bool[np.ndarray, "n N"]:
        """Where b <= largest_b(p, standing, a, np). Both costs broadcast against ``proba``."""
        sets = engine.aligned_empty(proba.shape, np.dtype(bool))
        costs = [self._laid_out(cost) for cost in (a, b)]

        def decide(rows: slice) -> None:
            p = self.classes_first(proba[rows])
            a, b = (value[:, rows] if value.shape[1] > 1 else value for value in costs)
            np.less_equal(b, largest_b(p, self.standing(p), a, np), out=sets[rows].T)

        engine.by_chunks(decide, *proba.shape)
        return sets
