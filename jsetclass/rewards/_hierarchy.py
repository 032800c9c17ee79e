"""Blocks that lie in larger branches, level upon level."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from jsetclass._arrays import Array, is_traced
from jsetclass._checks import torn_branch
from jsetclass.rewards._ranking import Partition, flushed, others_by_block, weighed_rings


def _checked_levels(levels: Any) -> Int[np.ndarray, "H N"]:
    if is_traced(levels):
        raise ValueError("a tree's levels cannot be traced; give them as a NumPy array")
    ragged = isinstance(levels, Sequence) and len({np.shape(level) for level in levels}) > 1
    if ragged or np.ndim(levels) != 2 or np.asarray(levels).dtype.kind not in "iu":
        raise ValueError(
            "a tree's levels must be integers of shape (H, N): each class's branch number at each "
            "level, the inner level first"
        )
    levels = np.asarray(levels)
    if torn := torn_branch(levels):
        h, stray, mate = torn
        raise ValueError(
            f"the levels are no tree: class {stray} shares its branch with class {mate} in "
            f"levels[{h}], but not in levels[{h + 1}]; give each branch one parent, and the inner "
            "level first"
        )
    return levels


@jax.tree_util.register_pytree_node_class
class Hierarchy(Partition):
    """As a partition, it is the inner level's. Each of ``outer`` is a partition of those blocks.

    ``ratios[h]`` is the cost of a class that parts from the truth at level h and no further out,
    in units of b. It weighs the probability Q outside a block, so all that holds for Q holds here.
    One that is made without ratios must be ``weighed`` before it ranks classes.
    """

    def __init__(self, levels: Any, ratios: Any = None) -> None:
        levels = _checked_levels(levels)
        super().__init__(levels[0])
        a_class_of_each = np.unique(self.index, return_index=True)[1]
        self.outer = tuple(Partition(level[a_class_of_each]) for level in levels[1:])
        self.ratios = None if ratios is None else np.asarray(ratios, float)

    @property
    def levels(self) -> Int[np.ndarray, "H N"]:
        """Renumbered from 0."""
        return np.stack([self.index, *(level.index[self.index] for level in self.outer)])

    def weighed(self, ratios: Float[Array, "H"]) -> Self:
        changed = copy.copy(self)
        changed.ratios = ratios
        return changed

    def tree_flatten(self) -> tuple[Any, Any]:
        inner, static = super().tree_flatten()
        return (inner, self.outer, self.ratios), static

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Any) -> Self:
        hierarchy = super().tree_unflatten(static, leaves[0])
        hierarchy.outer, hierarchy.ratios = leaves[1:]
        return hierarchy

    def opened(self) -> Self:
        opened = super().opened()
        if opened is not self:
            opened.outer = tuple(level.opened() for level in self.outer)
        return opened

    def outside(self, mass: Float[Array, "*n count"]) -> Float[Array, "*n blocks"]:
        if self.outer:
            mass = mass[..., : len(self.outer[0].index)]  # opened blocks are padded
        beyond = [level.by_class(level.outside(level.total(mass))) for level in self.outer]
        return flushed(weighed_rings([others_by_block(mass), *beyond], self.ratios))
