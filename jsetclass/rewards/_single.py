"""Rewards that name one class or else abstain."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Real

from jsetclass._arrays import Array, ArrayLike, Cost, Proba, Sets, is_traced
from jsetclass.rewards._base import Reward, cost, size_of
from jsetclass.rewards._ranking import columns_of, is_top


def _one_for_all_classes(r: Cost) -> Cost:
    if np.shape(r)[-1:] not in ((), (1,)):
        raise ValueError(f"r has shape {np.shape(r)}; give one number, or (n, 1) for one a row")
    return r


class Reject(Reward):
    """The right class alone earns 1, and the set of all classes earns ``r`` (Example 1).

    The set is the most probable class if its probability is over ``r``, and otherwise all classes.

    Args:
        r: a number from 1/N to 1, or (n, 1) by row.

    Examples:
        >>> Reject(r=0.7).decide([0.6, 0.3, 0.1]).tolist()
        [True, True, True]
    """

    _costs = ("r",)

    def __init__(self, r: ArrayLike) -> None:
        self.r = _one_for_all_classes(cost("r", r, high=1))

    def _costs_suit(self, n_classes: int) -> Any:
        return self.r * n_classes >= 1 - 1e-6

    def _check(self, n_classes: int) -> None:
        if not is_traced(self.r) and not np.all(self._costs_suit(n_classes)):
            raise ValueError(
                f"r is {np.min(self.r):g}, below 1/N = {1 / n_classes:g}, so a blind guess always "
                "beats rejecting; give an r between 1/N and 1"
            )

    def _decide(self, proba: Proba) -> Sets:
        return is_top(proba) | (proba.max(axis=-1, keepdims=True) <= self.r)

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        size = size_of(sets)
        return jnp.where(size == sets.shape[-1], self.r, sets & (size == 1))


class IndifferenceZone(Reward):
    """The right population alone earns 1; the empty set earns ``r`` if none leads (Example 5).

    The last column is the zone where no population leads by the margin. The set is the most
    probable population if p >= r * p_zone, and otherwise empty.

    Args:
        r: the reward for rightly naming none. It is a positive number, or (n, 1) by row.

    Examples:
        >>> IndifferenceZone(r=1.0).decide([0.3, 0.1, 0.6]).tolist()
        [False, False, False]
    """

    _costs = ("r",)

    def __init__(self, r: ArrayLike) -> None:
        self.r = _one_for_all_classes(cost("r", r))
        if not is_traced(self.r) and np.min(self.r) == 0:
            raise ValueError("r is 0, so abstaining never pays; give an r > 0")

    def _costs_suit(self, n_classes: int) -> Any:
        return self.r > 0

    def _check(self, n_classes: int) -> None:
        if n_classes < 2:
            raise ValueError(
                "proba has one column; give one for each population and a last for the zone"
            )

    def _decide(self, proba: Proba) -> Sets:
        populations = proba - 2 * (columns_of(proba) == proba.shape[-1] - 1).astype(proba.dtype)
        return is_top(populations) & (proba >= self.r * proba[..., -1:])

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        size = size_of(sets)
        return jnp.where(
            columns_of(sets) < sets.shape[-1] - 1, sets & (size == 1), self.r * (size == 0)
        )
