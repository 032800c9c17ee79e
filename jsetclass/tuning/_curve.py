"""Exact non-reward rates as step functions of b, from one sort of the interval ends."""

from typing import NamedTuple

import numpy as np

from jsetclass import _checks as checks
from jsetclass._arrays import ArrayLike
from jsetclass.metrics import CRITERIA
from jsetclass.metrics._weights import class_counts, weight_of_a_row
from jsetclass.tuning._intervals import ray_of, summarise
from jsetclass.tuning._sorted import Steps


class Curve(NamedTuple):
    """The four non-reward rates, as step functions of b.

    Attributes:
        b: the steps' ends (M,), from 0 to infinity.
        non_reward: (4, M), in the order of ``metrics.CRITERIA``. Column j holds for ``b[j - 1] < b
            <= b[j]``.
    """

    b: np.ndarray
    non_reward: np.ndarray

    def at(self, b: ArrayLike) -> np.ndarray:
        """The rates at any values of b.

        Args:
            b: costs of any shape (...).

        Returns:
            The four rates at each, (4, ...).
        """
        return self.non_reward[
            ..., np.searchsorted(self.b, checks.in_range("the cost b", b, low=0))
        ]


def curve(
    proba: ArrayLike,
    y: ArrayLike,
    blocks: ArrayLike,
    eps: ArrayLike,
    weights: ArrayLike | None = None,
) -> Curve:
    """The four non-reward rates along a = eps * b, exactly, for every b >= 0.

    Args:
        proba: class probabilities (n, N), of rows that the model was not fitted on.
        y: each row's true class number, (n,).
        blocks: each class's block number, (N,); or the levels (H, N) of a class tree.
        eps: the ratio a / b; for a class tree, one ratio for each of its H levels.
        weights: how much each class counts in a rate, (N,). By default every row counts alike.

    Returns:
        The rates on each of M steps.

    Examples:
        >>> proba = [[0.8, 0.2], [0.6, 0.4], [0.3, 0.7], [0.6, 0.4]]
        >>> y, blocks = [0, 0, 1, 1], [0, 1]
        >>> curve(proba, y, blocks, eps=0.5).at(1.0).tolist()
        [0.25, 0.25, 0.25, 0.25]
    """
    blocks, eps = ray_of(blocks, eps)
    rows, partition = summarise(proba, y, blocks)
    eps, counts = checks.scalar("eps", eps, low=0), class_counts(rows.y, len(partition.index))
    weight = np.asarray(weight_of_a_row(weights, counts))
    intervals = [rows.on_ray(eps, criterion) for criterion in CRITERIA]
    ends = np.ravel(intervals)
    b = np.unique(np.append([0.0, np.inf], ends[ends > 0]))
    rates = [Steps.of(own, rows.y, len(counts)).rates(weight, b) for own in intervals]
    return Curve(b, np.clip(rates, 0, 1).round(15))
