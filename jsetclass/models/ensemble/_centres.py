"""The rows on which kernels sit, and the mean of a kernel over them.

That mean is the one dear step of a candidate. It is written against ``xp``, and runs in NumPy
unless there are pairs enough to repay compiling it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array, PyTree, namespace
from jsetclass.models.data import rank_in_class

# NumPy scores this many pairs in 20 ms. Over all folds and candidates, that adds up to the second
# or two that the kernels take to compile.
FEWEST_PAIRS_COMPILED = 2_000_000
# More of a class's rows than this would make the time grow with the square of the rows.
MOST_CENTRES = 1000
LONGEST_BLOCK = 128
# Padding lies this far from any row.
NOWHERE = 1e30
# Below this, float32's exponential is slow, and soon 0.
LEAST_EXPONENT = -80


class Centres(NamedTuple):
    """In blocks of one class each, so that none is padded far.

    Class c has the first ``size[c]`` of the points from block ``first[c]`` on.
    """

    points: Float[np.ndarray, "blocks B d"]
    first: Int[np.ndarray, "N"]
    size: Int[np.ndarray, "N"]

    def in_use(self) -> tuple[Float[np.ndarray, "G B d"], Int[np.ndarray, "G"], np.ndarray]:
        """The points, each block's class, and what to add to the distance of each point (G, B)."""
        block = self.points.shape[1]
        used = np.arange(self.first[-1] - (-self.size[-1] // block))
        c = np.searchsorted(self.first, used, "right") - 1
        is_real = np.arange(block) < (self.size[c] - block * (used - self.first[c]))[:, None]
        return self.points[: len(used)].astype(float), c, np.where(is_real, 0, NOWHERE)

    def log_means(self, log_sums: Float[np.ndarray, "n G"]) -> Float[np.ndarray, "n N"]:
        top = np.maximum.reduceat(log_sums, self.first, axis=1)
        blocks = np.diff(self.first, append=log_sums.shape[1])
        terms = np.exp(np.maximum(log_sums - np.repeat(top, blocks, axis=1), LEAST_EXPONENT))
        return top + np.log(np.add.reduceat(terms, self.first, axis=1) / self.size)


class CentreLayout(NamedTuple):
    """Room for the centres of a whole table. Its folds use the same, and so compile nothing."""

    block: int
    first: Int[np.ndarray, "N+1"]

    @classmethod
    def of(cls, counts: Int[np.ndarray, "N"]) -> "CentreLayout":
        counts = counts.clip(1, MOST_CENTRES)
        block = int(np.clip(2 ** np.ceil(np.log2(counts.mean() / 2)), 4, LONGEST_BLOCK))
        return cls(block, np.append(0, np.cumsum(-(-counts // block))))

    @property
    def n_classes(self) -> int:
        return len(self.first) - 1

    def centres(self, points: Float[np.ndarray, "n d"], y: Int[np.ndarray, "n"]) -> Centres:
        """Each class's first rows. A class with none gets one centre, at 0."""
        rank = rank_in_class(y)
        kept = rank < MOST_CENTRES
        counts = np.bincount(y, minlength=self.n_classes)
        blocks = int(self.first[-1])
        packed = np.zeros((blocks * self.block, points.shape[1]), np.float32)
        packed[self.first[y[kept]] * self.block + rank[kept]] = points[kept]
        by_block = packed.reshape(blocks, self.block, -1)
        return Centres(by_block, self.first[:-1], counts.clip(1, MOST_CENTRES))


def log_sums(base: Float[Array, "G B T"], power: Float[Array, "T"]) -> Float[Any, "T G"]:
    """log of each block's sum of base^-power. In many traits, the terms alone would underflow.

    The rows are last, since NumPy is slow along a short block.
    """
    xp = namespace(base)
    logs = xp.log(base.astype(np.float32, copy=False).clip(1, np.inf))
    logs *= -power.astype(np.float32)
    top = logs.max(axis=1)
    logs -= top[:, None]
    return (top + xp.log(xp.exp(logs.clip(LEAST_EXPONENT, 0)).sum(axis=1))).T


def over_pairs(
    kernel: Callable[[Any, Any], Any],
    rows: PyTree,
    shared: PyTree,
    centres: int,
    in_numpy: bool = False,
) -> Float[np.ndarray, "n G"]:
    """``kernel(tile of rows, shared)``, which meets each row with so many ``centres``."""
    n = len(jax.tree.leaves(rows)[0])
    if n * centres >= FEWEST_PAIRS_COMPILED and not in_numpy:
        return engine.map_rows(kernel, rows, shared, 4 * centres, using="jax", fused=True)
    return engine.map_rows(kernel, rows, shared, 32 * centres, using="numpy")
