"""One-block rewards with a cost for each class, whose best sets are a cut-off on probability."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float, Real

from jsetclass import _checks as checks
from jsetclass._arrays import Array, Cost, Proba, Sets
from jsetclass.rewards._base import Reward, cost, worth
from jsetclass.rewards._ranking import is_top


def _all_but_one(sets: Sets, c: Cost) -> Float[Array, "*n 1"]:
    """The cost of a set whose cheapest member is free."""
    free = jnp.where(sets, c, jnp.inf).min(axis=-1, keepdims=True)
    return (sets * c).sum(axis=-1, keepdims=True) - jnp.where(jnp.isfinite(free), free, 0)


class Threshold(Reward):
    """R = [truth in set] - c * size (Example 3). The set is {i: p_i >= c}, and can be empty.

    ``tuning.choose_c`` takes ``c`` from data, at a given delta.
    """

    _costs = ("c",)

    def __init__(self, c: Any) -> None:
        self.c = cost("the cost c", c)

    def _decide(self, proba: Proba) -> Sets:
        return proba >= self.c

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        return sets - (sets * self.c).sum(axis=-1, keepdims=True)


class Proportion(Reward):
    """R = [truth in set] - c * max(size - 1, 0) (Example 2).

    The set is the most probable class and every other class with p_i >= c.
    """

    _costs = ("c",)

    def __init__(self, c: Any) -> None:
        self.c = cost("the cost c", c)

    def _decide(self, proba: Proba) -> Sets:
        return is_top(proba) | (proba >= self.c)

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        return sets - _all_but_one(sets, self.c)


class Relative(Reward):
    """``Proportion`` with c = rho * max(p), for 0 <= rho <= 1. The set is {i: p_i >= c}."""

    _costs = ("rho",)

    def __init__(self, rho: Any) -> None:
        self.rho = cost("rho", rho, high=1)

    def realised(self, sets: Any, y: Any, proba: Any = None) -> jax.Array:
        """R(set, y). This cost depends on each row's probabilities, so ``proba`` is needed too."""
        if proba is None:
            raise ValueError("Relative's cost is rho * max(p); call realised(sets, y, proba)")
        sets = self._sets(sets)
        y = checks.class_numbers(y, sets.shape[-1], stay=True)
        return worth(self, sets, y, checks.probabilities(proba, stay=True))

    def _decide(self, proba: Proba) -> Sets:
        return proba >= self.rho * proba.max(axis=-1, keepdims=True)

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        return sets - _all_but_one(sets, self.rho * proba.max(axis=-1, keepdims=True))
