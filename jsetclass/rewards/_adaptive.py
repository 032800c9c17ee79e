"""Adaptive prediction sets: the most probable classes, until their probabilities add up."""

from typing import Any

import numpy as np
from jaxtyping import Real

from jsetclass import _checks as checks
from jsetclass._arrays import Array, ArrayLike, Proba, Sets
from jsetclass._engine import Using, column_at
from jsetclass.rewards._base import Reward, cost
from jsetclass.rewards._ranking import descending, falling, most_probable, running_total

# A sum within this of 1 is worked out by what it lacks, of which float32 holds more digits.
NEARLY_NOTHING = 1e-3


def mass_ahead(ordered: Proba, penalty: Any, free: Any) -> tuple[Any, Any]:
    """The probability of the first 0, 1, ..., N of the ``ordered``, plus their number's penalty.

    The second result is what that sum lacks of 1, or 1 where it holds a penalty.
    """
    xp, ahead = ordered.__array_namespace__(), running_total(ordered)
    rest = running_total(ordered[..., ::-1])[..., ::-1]
    if xp is np and not penalty:
        return ahead, rest
    paid = penalty * xp.maximum(xp.arange(ordered.shape[-1] + 1, dtype=ordered.dtype) - free, 0)
    return ahead + paid, xp.where(paid > 0, 1, rest)


class Adaptive(Reward):
    """The fewest most probable classes whose probabilities add up to ``c``. It is never empty.

    This is APS (Romano, Sesia & Candès, arXiv 2006.02544). With a ``penalty`` it is RAPS
    (Angelopoulos, Bates, Malik & Jordan, arXiv 2009.14193): each class after the first ``free``
    adds that much to the sum, which cuts long tails short.

    ``tuning.choose_mass`` takes ``c`` from data, and an estimator does so if ``c`` is ``None``. The
    rule maximises no reward, so ``realised`` and ``expected`` give only R = [truth in set].

    Args:
        c: the probability that a set must reach. It is one number, or broadcasts against the
            probabilities: (N,) by class, or (n, 1) by row.
        penalty: what each class after the first ``free`` adds to the sum.
        free: how many classes pay no penalty.

    Examples:
        >>> Adaptive(0.8).decide([0.6, 0.3, 0.1]).tolist()
        [True, True, False]
    """

    _costs = ("c", "penalty", "free")

    def __init__(self, c: ArrayLike | None, penalty: float = 0.0, free: int = 1) -> None:
        self.c = None if c is None else cost("the mass c", c)
        self.penalty = checks.scalar("penalty", penalty, low=0)
        self.free = checks.whole("free", free, 0)

    def _for_kernels(self) -> Reward:
        if self.c is None:
            raise ValueError(
                "Adaptive has no c yet; take one from tuning.choose_mass, or give this reward to "
                "an estimator"
            )
        return _WithRest.tree_unflatten((), [self.c, 1 - self.c, self.penalty, self.free])

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        return sets


class _WithRest(Reward):
    """``Adaptive`` with its ``rest``, 1 - c, taken before a kernel rounds c to float32."""

    _costs = ("c", "rest", "penalty", "free")
    c: Any
    rest: Any
    penalty: Any
    free: Any

    def _using(self) -> Using:
        """Only a mass by class needs each class's place."""
        return "either" if np.shape(self.c)[-1:] in ((), (1,)) else "jax"

    def _goes_on(self, ahead: Array, rest: Array) -> Sets:
        is_near = rest < NEARLY_NOTHING
        return is_near & (rest > self.rest) | ~is_near & (ahead < self.c) | (ahead == 0)

    def _decide(self, proba: Proba) -> Sets:
        if self._using() == "jax":
            ordered, place = descending(proba)
            by_place = mass_ahead(ordered, self.penalty, self.free)
            return self._goes_on(*(column_at(own[..., None, :], place) for own in by_place))
        goes_on = self._goes_on(*mass_ahead(ordered := falling(proba), self.penalty, self.free))
        return most_probable(proba, ordered, goes_on[..., :-1].sum(axis=-1, keepdims=True))
