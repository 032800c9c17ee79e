"""The composite reward on a class tree, with a cost for each level."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, Real

from jsetclass import _checks as checks
from jsetclass._arrays import Array, ArrayLike, Proba, Sets
from jsetclass.rewards._base import Reward, cost
from jsetclass.rewards._composite import extra_in_block, largest_b_on_ray
from jsetclass.rewards._hierarchy import Hierarchy
from jsetclass.rewards._ranking import standing, weighed_rings


class Tree(Reward):
    """A wrong class costs by how far from the truth it is: say wrong species, genus or family.

    With P_h the probability of class i's branch at level h, and P_{H+1} = 1, the best set holds i
    exactly when:

        p_i >= c_0 * P_1 * [i is not first in its block] + sum over h of c_h * (P_{h+1} - P_h)

    Args:
        costs: (H + 1,), each at least 0. The first is for an extra class in the true block, and the
            last for a class outside the truth's outermost branch.
        levels: integers (H, N), each class's branch at each level, the inner level first. With H =
            1 this is ``Composite``.
        scale: a factor for all the costs. It is one number, or broadcasts against the
            probabilities: (N,) by class, or (n, 1) by row.

    Examples:
        >>> genus, family = [0, 1, 2], [0, 0, 1]
        >>> Tree([0.1, 0.2, 0.5], [genus, family]).decide([0.5, 0.25, 0.25]).tolist()
        [True, True, False]
    """

    _costs = ("scale",)
    _tables = ("costs", "_levels")

    def __init__(self, costs: ArrayLike, levels: ArrayLike, scale: ArrayLike = 1.0) -> None:
        self.costs = checks.in_range("costs", costs, low=0)
        self._levels = Hierarchy(levels)
        self.scale = cost("scale", scale)
        depth = len(self._levels.outer) + 1
        if self.costs.shape != (depth + 1,):
            raise ValueError(
                f"costs has shape {self.costs.shape} but levels has {depth} rows; give {depth + 1} "
                "costs: for an extra class in the true block, and then one for each level"
            )

    @property
    def levels(self) -> Int[np.ndarray, "H N"]:
        """Each class's branch at each level, renumbered from 0."""
        return self._levels.levels

    def _check(self, n_classes: int) -> None:
        if len(self._levels.index) != n_classes:
            raise ValueError(
                f"levels has {len(self._levels.index)} columns but there are {n_classes} classes; "
                "give each class a branch at each level"
            )

    def _partition(self, n_classes: int) -> Hierarchy:
        return self._levels.weighed(self.costs[1:])

    def _decide(self, proba: Proba) -> Sets:
        at = standing(proba, self._partition(proba.shape[-1]))
        return self.scale <= largest_b_on_ray(proba, at, self.costs[0])

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        blocks = self._levels
        charged = sets * jnp.asarray(self.scale, float)
        total = charged.sum(axis=-1, keepdims=True)
        own = blocks.total(charged)
        extra = blocks.by_class(extra_in_block(sets, self.scale, blocks))
        beyond = [total - blocks.by_class(own)]
        for level in blocks.outer:
            within = level.by_class(level.total(own[..., : len(level.index)]))
            beyond.append(total - blocks.by_class(within))
        return sets - self.costs[0] * extra - weighed_rings(beyond, self.costs[1:])
