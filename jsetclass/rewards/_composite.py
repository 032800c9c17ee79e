"""The composite proportion-based reward, and the threshold that both applies and tunes it."""

from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Real

from jsetclass import _checks as checks
from jsetclass._arrays import Array, ArrayLike, Blocks, Cost, Proba, Sets, is_traced
from jsetclass.rewards._base import Reward, batch_shape, cost
from jsetclass.rewards._ranking import Partition, Standing, standing


@jax.custom_jvp
def _ratio_on_device(top: Proba, bottom: Proba) -> jax.Array:
    return jnp.fmin(top / bottom, np.inf)


@_ratio_on_device.defjvp
def _slope_of_ratio(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """An endless threshold gets the slope 0, or it would turn every row's gradient into NaN."""
    ratio = _ratio_on_device(*primals)
    by_top, by_bottom = (
        jnp.where(jnp.isfinite(x), x, 0) for x in (1 / primals[1], ratio / primals[1])
    )
    return ratio, by_top * tangents[0] - by_bottom * tangents[1]


def _ratio(top: Proba, bottom: Proba) -> Float[Array, "*n N"]:
    """The largest b with top >= b * bottom, for bottom >= 0."""
    if isinstance(top, jax.Array):
        return _ratio_on_device(top, bottom)
    # NumPy says for free whether a second pass is needed.
    with suppress(FloatingPointError), np.errstate(all="ignore", invalid="raise"):
        return top / bottom
    with np.errstate(all="ignore"):
        return np.fmin(top / bottom, np.inf)  # 0 / 0 is NaN, and there every b will do


def largest_b(p: Proba, at: Standing, a: Cost) -> Float[Array, "*n N"]:
    """The largest b at which a class is in the set: (p - a * P * [not first]) / Q."""
    return _ratio(p if at.first is True else p - at.P * ~at.first * a, at.Q)


def largest_b_on_ray(p: Proba, at: Standing, eps: Cost) -> Float[Array, "*n N"]:
    """The same where a = eps * b: p / (Q + eps * P * [not first])."""
    return _ratio(p, at.Q if at.first is True else at.Q + at.P * ~at.first * eps)


def extra_in_block(sets: Sets, a: Cost, blocks: Partition) -> Float[Array, "*n count"]:
    """What each block's members of a set cost at ``a``, with the cheapest one free."""
    inside = sets * a
    free = -blocks.largest(jnp.where(sets, -inside, -jnp.inf))
    return blocks.total(inside) - jnp.where(jnp.isfinite(free), free, 0)


class Composite(Reward):
    """An extra class from the true block costs ``a``, and each class from another block ``b``.

    The best set (the paper's Corollary 3) holds class i exactly when:

        p_i >= Q * b + P * a * [i is not first in its block]

    where P is the probability of i's block and Q that of all other blocks.

    Args:
        a: the cost of an extra class from the true block, at least 0. It is one number, or
            broadcasts against the probabilities: (N,) by class, or (n, 1) by row. A cost by class
            is charged for including that class, and the true block's cheapest member of the set is
            free. The threshold above gives the best set only if ``a`` is equal within each block.
        b: the cost of a class from another block, in the same shapes.
        blocks: each class's block number, (N,). ``None`` puts all classes in one block.

    Examples:
        >>> Composite(a=0.2, b=0.5, blocks=[0, 0, 1]).decide([0.6, 0.3, 0.1]).tolist()
        [True, True, False]
    """

    _costs = ("a", "b")
    _tables = ("_blocks",)

    def __init__(self, a: ArrayLike, b: ArrayLike, blocks: ArrayLike | None = None) -> None:
        self.a = cost("the cost a", a)
        self.b = cost("the cost b", b)
        self._blocks = None if blocks is None else Partition(blocks)

    @property
    def blocks(self) -> Blocks | None:
        """Each class's block, renumbered from 0."""
        return None if self._blocks is None else self._blocks.index

    def soft(self, proba: ArrayLike, softness: float | Array) -> jax.Array:
        """Each class's membership of a soft set, which has a gradient in ``proba`` and the costs.

        It is sigmoid((log t - log b) / softness), where t is the largest b at which the class is in
        the set, as a and b grow in proportion. So it is over 1/2 for the classes that ``decide``
        keeps. A class that costs nothing, such as the first of a lone block, gets 1.

        Args:
            proba: probabilities (..., N).
            softness: a positive number. As it falls to 0, the result tends to ``decide``'s.

        Returns:
            Memberships (..., N), from 0 to 1. A row's sum is the soft size of its set.

        Examples:
            >>> soft = Composite(a=0.2, b=0.5, blocks=[0, 0, 1]).soft([0.6, 0.3, 0.1], softness=0.5)
            >>> [round(float(member), 2) for member in soft]
            [0.99, 0.63, 0.05]
        """
        proba = checks.probabilities(proba, stay=True)
        softness = checks.scalar("softness", softness)
        if not is_traced(softness) and softness <= 0:
            raise ValueError(f"softness is {softness}; give a positive number, such as 0.1")
        batch_shape(self, proba)
        with jax.numpy_rank_promotion("allow"):
            p = jnp.asarray(proba)
            at = standing(p, self._partition(p.shape[-1]))
            # t / b is p over this price.
            price = at.Q * self.b + at.P * jnp.logical_not(at.first) * self.a
            tiny = jnp.finfo(p.dtype).tiny ** 0.5
            lead = jnp.log(jnp.maximum(p, tiny)) - jnp.log(jnp.maximum(price, tiny))
            member = jnp.where(price == 0, 1, jax.nn.sigmoid(lead / softness))
            return jnp.where(softness > 0, member, np.nan)

    def _check(self, n_classes: int) -> None:
        checks.block_numbers(self.blocks, n_classes)

    def _partition(self, n_classes: int) -> Partition:
        return self._blocks or Partition(None, n_classes)

    def _decide(self, proba: Proba) -> Sets:
        at = standing(proba, self._partition(proba.shape[-1]))
        return self.b <= largest_b(proba, at, self.a)

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        blocks = self._partition(sets.shape[-1])
        outside = blocks.total(sets * self.b)
        extra = extra_in_block(sets, self.a, blocks)
        return sets - blocks.by_class(extra + (outside.sum(axis=-1, keepdims=True) - outside))
