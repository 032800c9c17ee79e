"""Ordering classes, overall and within blocks. Every rule takes its order from here.

It is written once for NumPy and JAX. On a CPU NumPy is the faster, and compiles nothing.
"""

import copy
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, Real, Shaped

from jsetclass import _checks as checks
from jsetclass._arrays import Array, Blocks, Proba, PyTree, Sets, is_traced
from jsetclass._engine import (
    WIDE,
    column_at,
    float_type,
    on_cpu,
    running,
    segment_max,
    segment_sum,
    take,
    under_transform,
    unless_idle,
)

# Subtracting a larger share than this from the total would lose the rest to rounding.
NEARLY_ALL = 0.75


def flushed(values: Float[Array, "*shape"]) -> Any:
    """With 0 for subnormal numbers, as compiled code reads them."""
    if isinstance(values, jax.Array):
        return values
    return np.where(np.abs(values) < np.finfo(values.dtype).tiny, 0, values)


def laid_out(proba: Float[Array, "T N"], partition: "Partition | None" = None) -> Any:
    """NumPy rows get JAX's precision, so that a cost chosen by either holds in the other.

    Unless they are wide and need no sums by block, each class's values then lie together.
    """
    if isinstance(proba, jax.Array):
        return proba
    is_wide = proba.shape[1] >= WIDE and (partition is None or partition.is_trivial)
    return np.asarray(proba, float_type(), order="C" if is_wide else "F")


def rounded(tree: PyTree) -> PyTree:
    """The same for costs, and for whatever else is known."""

    def of_leaf(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) or np.asarray(leaf).dtype.kind != "f":
            return leaf
        return flushed(np.minimum(leaf, np.finfo(float_type()).max.item()).astype(float_type()))

    return jax.tree.map(of_leaf, tree)


@jax.tree_util.register_pytree_node_class
class Partition:
    """Classes in blocks, renumbered 0..count-1.

    Known blocks are part of the pytree's structure, so ``vmap`` over a reward's costs leaves them
    alone. Traced or ``opened`` blocks are a leaf, and then ``count`` is only an upper bound.
    """

    index: Blocks
    # Only a ``Hierarchy`` has these.
    outer: tuple["Partition", ...] = ()
    ratios: Any = None

    def __init__(self, blocks: Any, n_classes: int | None = None) -> None:
        blocks = checks.block_numbers(blocks, n_classes)
        self.known = not is_traced(blocks)
        if self.known:
            self.index = np.unique(blocks, return_inverse=True)[1].astype(np.int32)
            self.count = int(self.index.max(initial=0)) + 1
        else:
            self.index = jnp.searchsorted(jnp.sort(blocks), blocks)
            self.count = len(blocks)

    def tree_flatten(self) -> tuple[tuple[Array, ...], tuple[bytes | None, int]]:
        if self.known:
            return (), (self.index.tobytes(), self.count)
        return (self.index,), (None, self.count)

    @classmethod
    def tree_unflatten(cls, static: tuple[bytes | None, int], leaves: tuple[Array, ...]) -> Self:
        partition = object.__new__(cls)
        raw, partition.count = static
        partition.known = raw is not None
        partition.index = leaves[0] if raw is None else np.frombuffer(raw, np.int32)
        return partition

    def opened(self) -> Self:
        """The same with the blocks as a leaf, so that one compilation serves any assignment."""
        if not self.known or under_transform():
            return self
        opened = copy.copy(self)
        opened.known = False
        opened.count = len(self.index)
        return opened

    def outside(self, mass: Float[Array, "*n count"]) -> Float[Array, "*n count"]:
        """Each block's Q, from the blocks' probabilities."""
        return others_by_block(mass)

    @property
    def is_trivial(self) -> bool:
        """Whether each class is known to be a block of its own."""
        return self.ratios is None and self.known and self.count == len(self.index)

    def _within_blocks(self, how: np.ufunc, values: np.ndarray) -> np.ndarray:
        found = np.empty((self.count, len(values)), values.dtype)
        for blocks, classes in _by_size(self.index.tobytes()):
            found[blocks] = _reduced(how, values.T[classes], 1)
        return found.T

    def total(self, values: Real[Array, "*n N"]) -> Real[Any, "*n count"]:
        """Sum (..., N) within blocks, to (..., count)."""
        if isinstance(values, np.ndarray):
            return self._within_blocks(np.add, values)
        return segment_sum(values, self.index, self.count, axis=-1)

    def largest(self, values: Real[Array, "*n N"]) -> Real[Any, "*n count"]:
        if isinstance(values, np.ndarray):
            return self._within_blocks(np.maximum, values)
        return segment_max(values, self.index, self.count, axis=-1)

    def by_class(self, values: Real[Array, "*n count"]) -> Real[Any, "*n N"]:
        """Each block's value, for each of its classes."""
        return (
            values.T[self.index].T if isinstance(values, np.ndarray) else take(values, self.index)
        )

    def leaders(self, proba: Proba, top: Float[Array, "*n count"]) -> Sets:
        """The first class of each block that has the block's ``top`` probability."""
        precedence = np.arange(
            len(self.index), 0, -1, dtype=np.min_scalar_type(-1 - len(self.index))
        )
        return precedence == self.by_class(self.largest((proba == self.by_class(top)) * precedence))


@lru_cache(16)
def _by_size(index: bytes) -> list[tuple[Int[np.ndarray, "K"], Int[np.ndarray, "K size"]]]:
    """The blocks of each size, and their classes."""
    block = np.frombuffer(index, np.int32)
    sizes, order = np.bincount(block), np.argsort(block, kind="stable")
    starts = np.cumsum(sizes) - sizes
    return [
        (np.flatnonzero(sizes == size), order[starts[sizes == size, None] + np.arange(size)])
        for size in np.unique(sizes)
    ]


def _reduced(how: np.ufunc, values: Array, axis: int) -> Any:
    """NumPy sums pairwise only along contiguous memory. Across it, a long sum needs more bits."""
    if isinstance(values, jax.Array):
        return getattr(jnp, how.__name__).reduce(values, axis)
    is_long = values.shape[axis] >= WIDE and values.strides[axis] > values.itemsize
    wider = np.float64 if how is np.add and is_long else None
    return how.reduce(values, axis, wider).astype(values.dtype, copy=False)


class Standing(NamedTuple):
    """For each class: its block's probability P, the other blocks' Q, and if it leads its block."""

    P: Proba
    Q: Proba
    first: bool | np.bool_ | Sets


def columns_of(values: Shaped[Array, "*n N"]) -> Int[Any, "*n N"]:
    """Each entry's column number."""
    if isinstance(values, np.ndarray):
        return np.arange(values.shape[-1], dtype=np.int32)
    return lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 1)


def is_top(values: Float[Array, "*n N"]) -> Sets:
    """True at the largest entry of each row; at the lowest column if several tie."""
    # Two plain reductions: a CPU runs them several times faster than one argmax.
    precedence = (values.shape[-1] - columns_of(values)).astype(values.dtype)
    tied = values == values.max(axis=-1, keepdims=True)
    return precedence == (tied * precedence).max(axis=-1, keepdims=True)


def others_by_block(mass: Float[Array, "*n count"]) -> Float[Any, "*n count"]:
    """The sum of the other entries. One that is nearly all is kept out of that sum."""
    top = mass.max(axis=-1, keepdims=True)
    others = top * (top > NEARLY_ALL) - mass
    others += flushed(_reduced(np.add, mass * (mass <= NEARLY_ALL), -1))[..., None]
    return others


def weighed_rings(beyond: Sequence[Any], ratios: Float[Array, "H"]) -> Any:
    """The sum over h of ratios[h] * (what is beyond level h, but not beyond level h + 1)."""
    total = ratios[-1] * beyond[-1]
    for h in range(len(beyond) - 1):
        total = total + ratios[h] * (beyond[h] - beyond[h + 1]).clip(0)
    return total


def standing(proba: Proba, partition: Partition) -> Standing:
    if partition.is_trivial:
        return Standing(proba, others_by_block(proba), first=True)
    if partition.ratios is None and partition.count == 1:
        total = proba.sum(axis=-1, keepdims=True)
        return Standing(total, 0 * total, is_top(proba))
    mass = partition.total(proba)
    P, Q = map(partition.by_class, (mass, partition.outside(mass)))
    return Standing(P, Q, partition.leaders(proba, partition.largest(proba)))


def falling(proba: Proba) -> Proba:
    return proba.__array_namespace__().sort(proba, axis=-1, stable=False)[..., ::-1]


def most_probable(proba: Proba, ordered: Proba, count: Int[Any, "*#n 1"]) -> Sets:
    """So many classes, given their probabilities in ``falling`` order. Ties go by column."""
    xp = proba.__array_namespace__()
    count = xp.broadcast_to(count, (*proba.shape[:-1], 1)).astype(np.int32)
    last, after = (
        column_at(ordered, xp.clip(count[..., 0] + step, 0, proba.shape[-1] - 1))[..., None]
        for step in (-1, 0)
    )

    def without_later_ties(sets: Sets) -> Sets:
        tied = proba == last
        room = count - (proba > last).sum(axis=-1, keepdims=True)
        return sets & ~(tied & (running(xp.add, tied.astype(np.int32)) > room))

    is_cut = (last == after) & (count > 0) & (count < proba.shape[-1])
    return unless_idle(is_cut.any(), without_later_ties, proba >= xp.where(count > 0, last, np.inf))


def place_of(proba: Float[Array, "T N"], y: Int[Array, "T"]) -> Int[Array, "T"]:
    """Where each row's class y comes in the ``falling`` order."""
    own = column_at(proba, y)[:, None]
    return ((proba > own) | (proba == own) & (columns_of(proba) < y[:, None])).sum(axis=1)


def descending(proba: Proba, block: Blocks | None = None) -> tuple[Proba, Int[Array, "*n N"]]:
    """Probabilities in falling order, and each class's place in that order. It needs JAX.

    With ``block``, classes are ordered by block first. Ties keep their column order.
    """
    keys = [-proba] if block is None else [jnp.broadcast_to(block, proba.shape), -proba]
    operands = [jnp.asarray(part) for part in (*keys, columns_of(proba))]
    *_, negated, order = lax.sort(operands, num_keys=len(keys), is_stable=True)
    if not on_cpu():  # under vmap, a TPU takes most of a minute to compile the scatter
        return -negated, jnp.argsort(order, axis=-1).astype(order.dtype)
    return -negated, jnp.put_along_axis(order, order, columns_of(proba), axis=-1, inplace=False)


def last_argmax(values: Float[Array, "*n options"]) -> Int[Array, "*n"]:
    """The last best position on the final axis, so that equality includes.

    Values that differ only by the rounding of their sums count as equal.
    """
    best = values.max(axis=-1, keepdims=True)
    near = values >= best - 2 * np.finfo(values.dtype).eps * abs(best)
    return (near * columns_of(values)).max(axis=-1)


def running_total(values: Float[Array, "*n N"]) -> Float[Any, "*n N+1"]:
    """Sums of the first 0, 1, ..., N entries. NumPy adds in turn, which needs more bits."""
    xp = values.__array_namespace__()
    dtype = np.float64 if xp is np else values.dtype
    totals = xp.cumsum(values.astype(dtype), axis=-1)
    return xp.concatenate([xp.zeros_like(values[..., :1]), totals], axis=-1, dtype=values.dtype)
