"""Rates with their intervals, overall and within classes, blocks and set sizes."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy import special

from jsetclass import _checks as checks
from jsetclass._arrays import Array, ArrayLike
from jsetclass._groups import group_numbers
from jsetclass.metrics._binary import binary_rewards, checked_sets, non_reward_rates
from jsetclass.metrics._weights import effective_rows, row_weights

# Folds share most of their fitted rows, so a cross-validated rate varies more than one from as many
# independent rows: by about this factor on small tables (see benchmarks/calibration.py).
FOLD_OVERLAP = 1.5


class Rates(NamedTuple):
    """Rates with their confidence intervals. All four fields have one shape.

    Attributes:
        rate: the rates. One that has no rows is NaN.
        low: the lower end of each interval.
        high: the upper end.
        rows: how many rows each rate rests on.
    """

    rate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    rows: np.ndarray

    def text(self) -> list[str]:
        """Each rate in words.

        Returns:
            One text for each rate, such as ``'95.0% (91.2% to 97.2%)'`` or ``'no rows'``.
        """
        return [
            f"{rate:.1%} ({low:.1%} to {high:.1%})" if rows else "no rows"
            for rate, low, high, rows in zip(*self, strict=True)
        ]

    def __str__(self) -> str:
        return "\n".join(self.text())


def _intervals(
    rate: np.ndarray, rows: np.ndarray, effective: np.ndarray, level: float, cross_validated: bool
) -> Rates:
    level = checks.share("level", level, example=0.95)
    if not cross_validated:
        return _wilson(rate, rows, effective, level)
    # Clopper and Pearson's interval.
    tail = (1 - level) / 2
    hits = effective / FOLD_OVERLAP * rate
    others = effective / FOLD_OVERLAP * (1 - rate)
    low = np.where(hits >= 1, special.betaincinv(hits, others + 1, tail), 0)
    high = np.where(others >= 1, special.betaincinv(hits + 1, others, 1 - tail), 1)
    return Rates(rate, np.minimum(low, rate), np.maximum(high, rate), rows)


def _wilson(rate: np.ndarray, rows: np.ndarray, effective: np.ndarray, level: float) -> Rates:
    z2 = NormalDist().inv_cdf((1 + level) / 2) ** 2
    centre = (effective * rate + z2 / 2) / (effective + z2)
    variance = np.clip(rate * (1 - rate), 0, None)
    half = np.sqrt(z2 * (effective * variance + z2 / 4)) / (effective + z2)
    return Rates(rate, np.clip(centre - half, 0, rate), np.clip(centre + half, rate, 1), rows)


def _by_part(
    earned: Bool[Array, "n"],
    part: Int[Array, "n"],
    n_parts: int,
    level: float,
    groups: Any,
    cross_validated: bool,
) -> Rates:
    n = len(part)
    rows = np.bincount(part, minlength=n_parts)
    rate = np.bincount(part, earned, n_parts) / np.where(rows > 0, rows, np.nan)
    effective = effective_rows(np.ones(n), np.asarray(part), n_parts, group_numbers(groups, n))
    return _intervals(rate, rows, effective, level, cross_validated)


def non_reward_intervals(
    sets: ArrayLike,
    y: ArrayLike,
    blocks: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    level: float = 0.95,
    *,
    groups: ArrayLike | None = None,
    cross_validated: bool = False,
) -> Rates:
    """The four non-reward rates, with confidence intervals.

    Unequal weights widen the intervals, by Kish's effective sample size.

    Args:
        sets: booleans (n, N) that mark the classes in each row's set.
        y: each row's true class number, (n,).
        blocks: each class's block number, (N,). ``None`` puts all classes in one block.
        weights: how much each class counts in a rate, (N,). By default every row counts alike.
        level: the confidence level of the intervals.
        groups: a label for each row, (n,). The rows of one group count as one in the intervals.
        cross_validated: whether the sets come from overlapping folds, whose errors go together. The
            intervals are then Clopper and Pearson's for two thirds of the effective rows, and
            otherwise Wilson's.

    Returns:
        The rates (4,), in the order of ``CRITERIA``.

    Examples:
        >>> sets = [[True, False], [True, True], [True, False], [False, True]]
        >>> y = [0, 0, 1, 1]
        >>> non_reward_intervals(sets, y).text()[2]
        '25.0% (4.6% to 69.9%)'
    """
    rate = non_reward_rates(sets, y, blocks, weights)
    weight = np.asarray(row_weights(weights, np.asarray(y), np.shape(sets)[1]))
    n = len(weight)
    effective = effective_rows(weight, np.zeros(n, int), 1, group_numbers(groups, n))
    return _intervals(np.clip(rate, 0, 1), np.full(4, n), effective, level, cross_validated)


def coverage_by_class(
    sets: ArrayLike,
    y: ArrayLike,
    level: float = 0.95,
    *,
    groups: ArrayLike | None = None,
    cross_validated: bool = False,
) -> Rates:
    """For each class, the share of its rows whose set holds it.

    Args:
        sets: booleans (n, N) that mark the classes in each row's set.
        y: each row's true class number, (n,).
        level: as in ``non_reward_intervals``.
        groups: as in ``non_reward_intervals``.
        cross_validated: as in ``non_reward_intervals``.

    Returns:
        A rate for each class, (N,).

    Examples:
        >>> sets = [[True, False], [True, True], [True, False], [False, True]]
        >>> y = [0, 0, 1, 1]
        >>> coverage_by_class(sets, y).rate.tolist()
        [1.0, 0.5]
    """
    earned = binary_rewards(sets, y)[2]
    return _by_part(earned, np.asarray(y, int), np.shape(sets)[1], level, groups, cross_validated)


def coverage_by_block(
    sets: ArrayLike,
    y: ArrayLike,
    blocks: ArrayLike,
    level: float = 0.95,
    *,
    groups: ArrayLike | None = None,
    cross_validated: bool = False,
) -> Rates:
    """For each block, the share of its rows whose set holds a class of that block.

    Args:
        sets: booleans (n, N) that mark the classes in each row's set.
        y: each row's true class number, (n,).
        blocks: each class's block number, (N,).
        level: as in ``non_reward_intervals``.
        groups: as in ``non_reward_intervals``.
        cross_validated: as in ``non_reward_intervals``.

    Returns:
        A rate for each of the K blocks, in rising order, (K,).

    Examples:
        >>> sets = [[True, False], [True, True], [True, False], [False, True]]
        >>> y = [0, 0, 1, 1]
        >>> coverage_by_block(sets, y, blocks=[0, 0]).rate.tolist()
        [1.0]
    """
    earned = binary_rewards(sets, y, blocks)[3]
    labels, block = np.unique(checks.block_numbers(blocks, np.shape(sets)[1]), return_inverse=True)
    return _by_part(earned, block[np.asarray(y, int)], len(labels), level, groups, cross_validated)


def coverage_by_size(
    sets: ArrayLike,
    y: ArrayLike,
    level: float = 0.95,
    *,
    groups: ArrayLike | None = None,
    cross_validated: bool = False,
) -> Rates:
    """For each set size, the share of such sets that hold the true class.

    Args:
        sets: booleans (n, N) that mark the classes in each row's set.
        y: each row's true class number, (n,).
        level: as in ``non_reward_intervals``.
        groups: as in ``non_reward_intervals``.
        cross_validated: as in ``non_reward_intervals``.

    Returns:
        A rate for each size from 0 to N, (N + 1,).

    Examples:
        >>> sets = [[True, False], [True, True], [True, False], [False, True]]
        >>> y = [0, 0, 1, 1]
        >>> coverage_by_size(sets, y).rows.tolist()
        [0, 3, 1]
    """
    sets = checked_sets(sets)
    earned = binary_rewards(sets, y)[2]
    return _by_part(earned, sets.sum(axis=1), sets.shape[1] + 1, level, groups, cross_validated)
