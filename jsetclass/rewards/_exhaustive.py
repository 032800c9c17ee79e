"""A user's own reward, maximised over all subsets."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Real

from jsetclass import _checks as checks
from jsetclass._arrays import Array, Proba, Sets
from jsetclass._engine import Using, matmul
from jsetclass.rewards._base import Reward
from jsetclass.rewards._ranking import last_argmax

MAX_CLASSES = 16


def members(number: Int[Array, "*n"], n_classes: int) -> Sets:
    """The subset that a number stands for: class i is bit i."""
    return (number[..., None] >> np.arange(n_classes)) & 1 == 1


def subset_number(sets: Sets) -> Int[Array, "*n"]:
    return (sets * 2 ** jnp.arange(sets.shape[-1])).sum(axis=-1)


def best_subset(value: Float[Array, "*n subsets"], n_classes: int) -> Sets:
    """The best subset by ``value`` (..., 2^N); of equals the largest, then the lowest number."""
    number = np.arange(2**n_classes)
    preference = np.lexsort((-number, np.bitwise_count(number)))
    return members(jnp.asarray(preference)[last_argmax(value[..., preference])], n_classes)


class Exhaustive(Reward):
    """Any reward, by exhaustive search.

    Args:
        reward: ``reward(members, i)``, in plain Python. It gets a set as booleans (N,) and the true
            class's number. It is called once for every such pair, when this object is made.
        n_classes: N, at most 16.

    Examples:
        >>> odds = Exhaustive(lambda members, i: members[i] / max(members.sum(), 1) ** 0.5, 3)
        >>> odds.decide([0.5, 0.4, 0.1]).tolist()
        [True, True, False]
    """

    _tables = ("_table",)

    def __init__(self, reward: Callable[[np.ndarray, int], float], n_classes: int) -> None:
        if checks.whole("n_classes", n_classes, 1) > MAX_CLASSES:
            raise ValueError(
                f"{n_classes} classes have 2^{n_classes} subsets, over the limit of {MAX_CLASSES} "
                "classes; write the reward as a SizePenalty, BlockPenalty or WrongClassPenalty"
            )
        if not callable(reward):
            raise ValueError(f"reward is {reward!r:.60}; give a function reward(members, i)")
        sets = members(np.arange(2**n_classes), n_classes)
        table = checks.in_range(
            "the reward", [[reward(s, i) for i in range(n_classes)] for s in sets]
        )
        if table.shape != sets.shape:
            raise ValueError("reward(members, i) returned an array; return one number")
        self._table = table

    def _check(self, n_classes: int) -> None:
        if n_classes != self._table.shape[1]:
            raise ValueError(
                f"this reward is for {self._table.shape[1]} classes, not {n_classes}; correct "
                "n_classes"
            )

    def _using(self) -> Using:
        return "jax"

    def _row_bytes(self, columns: int) -> float:
        return 16 * 2**columns

    def _decide(self, proba: Proba) -> Sets:
        return best_subset(matmul(proba, self._table.T), proba.shape[-1])

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        return jnp.asarray(self._table)[subset_number(sets)]
