"""Exact non-reward rates as step functions of b, from one sort of the interval ends."""

from typing import Any, NamedTuple

import numpy as np

from jsetclass import _checks as checks
from jsetclass.metrics import class_counts, weight_of_a_row
from jsetclass.tuning._intervals import ray_of, summarise
from jsetclass.tuning._steps import Steps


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


def curve(proba: Any, y: Any, blocks: Any, eps: Any, weights: Any = None) -> Curve:
    """The four non-reward rates along a = eps * b, exactly, for every b >= 0.

    ``non_reward`` has shape (4, M), for R1..R4 on the M steps. A tree is as in ``choose_b``.
    """
    blocks, eps = ray_of(blocks, eps)
    rows, partition = summarise(proba, y, blocks)
    low, high = rows.on_ray(checks.scalar("eps", eps, low=0))
    counts = class_counts(rows.y, len(partition.index))
    weight = np.asarray(weight_of_a_row(weights, counts))
    b = np.unique(np.concatenate([[0.0, np.inf], low[low > 0], high[high > 0]]))

    def rates(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        steps = Steps.of(low, high, np.asarray(rows.y), len(counts))
        return steps.rates(weight)[np.searchsorted(steps.ends, b)]

    return Curve(b, np.stack(list(map(rates, low, high))).clip(0, 1).round(15))
