"""Rewards that depend on a set's size, whose best sets are the m most probable classes."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Real

from jsetclass import _checks as checks
from jsetclass._arrays import Array, ArrayLike, Proba, Sets, is_traced
from jsetclass.rewards._base import Reward, by_size, check_sizes, size_of
from jsetclass.rewards._ranking import falling, last_argmax, most_probable, running_total


class BestSize(Reward):
    """Sort once, value the m most probable classes for every m, and keep the best m."""

    def _value_by_size(self, ordered: Proba) -> Float[Array, "*n N+1"]:
        """The expected reward of the first m of ``ordered`` (..., N), for m = 0..N."""
        raise NotImplementedError

    def _decide(self, proba: Proba) -> Sets:
        ordered = falling(proba)
        return most_probable(proba, ordered, last_argmax(self._value_by_size(ordered))[..., None])


class MostProbable(Reward):
    """The ``m`` most probable classes (Definition 2); m = 1 is the MAP classifier.

    R = 1 if the set has exactly ``m`` classes and holds the truth, else 0.

    Args:
        m: a whole number from 0 to N, or (n, 1) by row.

    Examples:
        >>> MostProbable(2).decide([0.6, 0.1, 0.3]).tolist()
        [True, False, True]
    """

    _costs = ("m",)

    def __init__(self, m: int | Array = 1) -> None:
        if not is_traced(m) and (np.asarray(m).dtype.kind not in "iu" or np.min(m) < 0):
            raise ValueError(f"m is {m!r}; give a whole number from 0 to the number of classes")
        if np.shape(m)[-1:] not in ((), (1,)):
            raise ValueError(f"m has shape {np.shape(m)}; give one number, or (n, 1) for one a row")
        self.m = m if is_traced(m) or np.ndim(m) == 0 else np.asarray(m)

    def _check(self, n_classes: int) -> None:
        if not is_traced(self.m) and np.max(self.m) > n_classes:
            raise ValueError(
                f"m is {np.max(self.m)} but there are {n_classes} classes; give a smaller m"
            )

    def _costs_suit(self, n_classes: int) -> Any:
        return (self.m <= n_classes) & (self.m % 1 == 0)

    def _decide(self, proba: Proba) -> Sets:
        return most_probable(proba, falling(proba), self.m)

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        return sets & (size_of(sets) == self.m)


class SizePenalty(BestSize):
    """R = [truth in set] - g[size] (Proposition 1).

    Every size is tried, so the penalty need not be convex.

    Args:
        g: the penalty for each set size from 0 to N, (N + 1,).

    Examples:
        >>> SizePenalty([0, 0, 0.2, 0.5]).decide([0.6, 0.3, 0.1]).tolist()
        [True, True, False]
    """

    _tables = ("g",)

    def __init__(self, g: ArrayLike) -> None:
        self.g = by_size("the penalty g", g)

    def _check(self, n_classes: int) -> None:
        check_sizes("the penalty g", self.g, n_classes)

    def _value_by_size(self, ordered: Proba) -> Float[Array, "*n N+1"]:
        return running_total(ordered) - self.g

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        return sets - jnp.asarray(self.g)[size_of(sets)]


class Utility(BestSize):
    """R = u[size] if the set holds the truth, and otherwise 0.

    Args:
        u: the utility of each set size from 0 to N, (N + 1,). None may be negative.

    Examples:
        >>> Utility.f_beta(3).decide([0.5, 0.45, 0.05]).tolist()
        [True, True, False]
    """

    _tables = ("u",)

    def __init__(self, u: ArrayLike) -> None:
        self.u = by_size("the utility u", checks.in_range("the utility u", u, low=0))

    @classmethod
    def f_beta(cls, n_classes: int, beta: float = 1.0) -> Self:
        """The set's F-beta score: u = (1 + beta^2) / (beta^2 + size).

        Args:
            n_classes: N.
            beta: how much more it matters to hold the truth than to be small.

        Returns:
            The reward.
        """
        size = np.arange(1, checks.whole("n_classes", n_classes, 1) + 1)
        weight = checks.scalar("beta", beta, low=0) ** 2
        return cls(np.append(0, (1 + weight) / (weight + size)))

    @classmethod
    def inverse_size(cls, n_classes: int) -> Self:
        """u = 1 / size: the chance that a blind pick from the set is right.

        Args:
            n_classes: N.

        Returns:
            The reward.
        """
        return cls.f_beta(n_classes, beta=0)

    def _check(self, n_classes: int) -> None:
        check_sizes("the utility u", self.u, n_classes)

    def _value_by_size(self, ordered: Proba) -> Float[Array, "*n N+1"]:
        return running_total(ordered) * self.u

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        return sets * jnp.asarray(self.u)[size_of(sets)]
