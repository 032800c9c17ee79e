"""Exact non-reward rates as step functions of b, from one sort of the interval ends."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jsetclass import _checks as checks
from jsetclass._arrays import Array
from jsetclass.metrics import row_weights
from jsetclass.tuning._intervals import summarise


class Curve(NamedTuple):
    """``non_reward[..., j]`` holds for ``b[j - 1] < b <= b[j]``.

    ``b`` starts at 0 and ends at inf.
    """

    b: np.ndarray
    non_reward: np.ndarray

    def at(self, b: Any) -> np.ndarray:
        """The rates at any values of b."""
        return self.non_reward[
            ..., np.searchsorted(self.b, checks.in_range("the cost b", b, low=0))
        ]


def breakpoints(*ends: np.ndarray) -> np.ndarray:
    return np.unique(np.concatenate([[0.0, np.inf], *(end[end > 0] for end in ends)]))


def missed_share(
    low: np.ndarray, high: np.ndarray, weight: Float[Array, "n"], b: np.ndarray
) -> np.ndarray:
    """The weight of rows whose interval (low, high] does not hold b, for each b."""

    def weight_below(ends: np.ndarray) -> np.ndarray:
        order = np.argsort(ends)
        # Extended precision, so that a million small weights still add up to an exact rate.
        running = np.append(0, np.cumsum(weight[order], dtype=np.longdouble))
        return running[np.searchsorted(ends[order], b)]

    # An empty interval is moved to where it is missed at every b.
    low, high = (np.where(low < high, end, -np.inf) for end in (low, high))
    not_yet = weight.sum(dtype=np.longdouble) - weight_below(low) if (low >= 0).any() else 0
    return np.clip(weight_below(high) + not_yet, 0, 1).astype(np.float64).round(15)


def curve(proba: Any, y: Any, blocks: Any, eps: float, weights: Any = None) -> Curve:
    """The four non-reward rates along a = eps * b, exactly, for every b >= 0.

    ``non_reward`` has shape (4, M), for R1..R4 on the M steps.
    """
    rows, partition = summarise(proba, y, blocks)
    low, high = rows.on_ray(checks.scalar("eps", eps, low=0))
    weight = row_weights(weights, rows.y, len(partition.index))
    b = breakpoints(low, high)
    return Curve(
        b, np.stack([missed_share(*ends, weight, b) for ends in zip(low, high, strict=True)])
    )
