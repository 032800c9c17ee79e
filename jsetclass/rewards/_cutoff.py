"""One-block rewards with a cost for each class, whose best sets are a cut-off on probability."""

import jax
import jax.numpy as jnp
from jaxtyping import Float, Real

from jsetclass import _checks as checks
from jsetclass._arrays import Array, ArrayLike, Cost, Proba, Sets
from jsetclass.rewards._base import Reward, cost, worth
from jsetclass.rewards._ranking import is_top


def _all_but_one(sets: Sets, c: Cost) -> Float[Array, "*n 1"]:
    """The cost of a set whose cheapest member is free."""
    free = jnp.where(sets, c, jnp.inf).min(axis=-1, keepdims=True)
    return (sets * c).sum(axis=-1, keepdims=True) - jnp.where(jnp.isfinite(free), free, 0)


class Threshold(Reward):
    """R = [truth in set] - c * size (Example 3). The set is {i: p_i >= c}, and can be empty.

    ``tuning.choose_c`` takes ``c`` from data, at a given delta.

    Args:
        c: the cost of each class. It is one number, or broadcasts against the probabilities: (N,)
            by class, or (n, 1) by row.

    Examples:
        >>> Threshold(0.25).decide([0.6, 0.3, 0.1]).tolist()
        [True, True, False]
    """

    _costs = ("c",)

    def __init__(self, c: ArrayLike) -> None:
        self.c = cost("the cost c", c)

    def _decide(self, proba: Proba) -> Sets:
        return proba >= self.c

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        return sets - (sets * self.c).sum(axis=-1, keepdims=True)


class Proportion(Reward):
    """R = [truth in set] - c * max(size - 1, 0) (Example 2).

    The set is the most probable class and every other class with p_i >= c.

    Args:
        c: the cost of each class after the first. It is one number, or broadcasts against the
            probabilities: (N,) by class, or (n, 1) by row.

    Examples:
        >>> Proportion(0.2).decide([0.6, 0.3, 0.1]).tolist()
        [True, True, False]
    """

    _costs = ("c",)

    def __init__(self, c: ArrayLike) -> None:
        self.c = cost("the cost c", c)

    def _decide(self, proba: Proba) -> Sets:
        return is_top(proba) | (proba >= self.c)

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        return sets - _all_but_one(sets, self.c)


class Relative(Reward):
    """``Proportion`` with c = rho * max(p). The set holds each class with p_i >= c.

    Args:
        rho: a share from 0 to 1. It is one number, or broadcasts against the probabilities: (N,) by
            class, or (n, 1) by row.

    Examples:
        >>> Relative(0.4).decide([0.6, 0.3, 0.1]).tolist()
        [True, True, False]
    """

    _costs = ("rho",)

    def __init__(self, rho: ArrayLike) -> None:
        self.rho = cost("rho", rho, high=1)

    def realised(self, sets: ArrayLike, y: ArrayLike, proba: ArrayLike | None = None) -> jax.Array:
        """What the sets have earned, once the true classes are known.

        Args:
            sets: booleans (..., N), as ``decide`` gives them.
            y: each row's true class number, (...).
            proba: probabilities (..., N). They are required, since the cost depends on them.

        Returns:
            R(set, y) for each row, (...).
        """
        if proba is None:
            raise ValueError("Relative's cost is rho * max(p); call realised(sets, y, proba)")
        sets = self._sets(sets)
        y = checks.class_numbers(y, sets.shape[-1], stay=True)
        return worth(self, sets, y, checks.probabilities(proba, stay=True))

    def _decide(self, proba: Proba) -> Sets:
        return proba >= self.rho * proba.max(axis=-1, keepdims=True)

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        return sets - _all_but_one(sets, self.rho * proba.max(axis=-1, keepdims=True))
