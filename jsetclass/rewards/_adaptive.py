"""Adaptive prediction sets: the most probable classes, until their probabilities add up."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Float, Real

from jsetclass import _checks as checks
from jsetclass._arrays import Array, ArrayLike, Proba, Sets
from jsetclass._engine import column_at
from jsetclass.rewards._base import Reward, cost
from jsetclass.rewards._ranking import descending, running_total

# A sum within this of 1 is worked out by what it lacks, of which float32 holds more digits.
NEARLY_NOTHING = 1e-3


def mass_ahead(
    proba: Proba, penalty: Any, free: Any, own: Any = None
) -> tuple[Float[Array, "*n N"], Float[Array, "*n N"]]:
    """For each class, the probability of those ranked ahead, plus the penalty for their number.

    With ``own``, that share of the class's own probability counts too, and so does its penalty.
    The second result is what the sum lacks of 1, or 1 where it holds a penalty.
    """
    ordered, place = descending(proba)
    ahead = column_at(running_total(ordered)[..., None, :], place)
    after = column_at(running_total(ordered[..., ::-1])[..., None, ::-1], place + 1)
    share, counted = (0, place) if own is None else (own, place + 1)
    paid = penalty * jnp.maximum(counted - free, 0)
    return ahead + share * proba + paid, jnp.where(paid > 0, 1, after + (1 - share) * proba)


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

    def _decide(self, proba: Proba) -> Sets:
        ahead, rest = mass_ahead(proba, self.penalty, self.free)
        return jnp.where(rest < NEARLY_NOTHING, rest > self.rest, ahead < self.c) | (ahead == 0)
