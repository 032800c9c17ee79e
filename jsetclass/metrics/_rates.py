"""Rates with their intervals, overall and within classes, blocks and set sizes."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jsetclass import _checks as checks
from jsetclass._arrays import Array
from jsetclass.metrics._binary import binary_rewards, checked_sets, non_reward_rates
from jsetclass.metrics._weights import row_weights


class Rates(NamedTuple):
    """Rates with Wilson intervals. With no ``rows`` they are NaN, and print as "no rows"."""

    rate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    rows: np.ndarray

    def text(self) -> list[str]:
        """Each rate in words, such as ``'95.0% (91.2% to 97.2%)'`` or ``'no rows'``."""
        return [
            f"{rate:.1%} ({low:.1%} to {high:.1%})" if rows else "no rows"
            for rate, low, high, rows in zip(*self, strict=True)
        ]

    def __str__(self) -> str:
        return "\n".join(self.text())


def _wilson(rate: np.ndarray, rows: np.ndarray, effective: np.ndarray, level: float) -> Rates:
    z2 = NormalDist().inv_cdf((1 + checks.share("level", level)) / 2) ** 2
    centre = (effective * rate + z2 / 2) / (effective + z2)
    half = np.sqrt(z2 * (effective * np.clip(rate * (1 - rate), 0, None) + z2 / 4)) / (
        effective + z2
    )
    return Rates(rate, np.clip(centre - half, 0, rate), np.clip(centre + half, rate, 1), rows)


def _by_group(
    earned: Bool[Array, "n"], group: Int[Array, "n"], n_groups: int, level: float
) -> Rates:
    rows = np.bincount(group, minlength=n_groups)
    rate = np.bincount(group, earned, n_groups) / np.where(rows > 0, rows, np.nan)
    return _wilson(rate, rows, rows, level)


def non_reward_intervals(
    sets: Any, y: Any, blocks: Any = None, weights: Any = None, level: float = 0.95
) -> Rates:
    """The four non-reward rates with intervals.

    Unequal weights widen them (Kish's effective size).
    """
    rate = non_reward_rates(sets, y, blocks, weights)
    weight = row_weights(weights, np.asarray(y), np.shape(sets)[1])
    return _wilson(np.clip(rate, 0, 1), np.full(4, len(weight)), 1 / np.sum(weight**2), level)


def coverage_by_class(sets: Any, y: Any, level: float = 0.95) -> Rates:
    """For each true class, the share of its rows whose set holds it; (N,)."""
    return _by_group(binary_rewards(sets, y)[2], np.asarray(y, int), np.shape(sets)[1], level)


def coverage_by_block(sets: Any, y: Any, blocks: Any, level: float = 0.95) -> Rates:
    """For each block in rising order, the share of its rows whose set holds a class of it; (K,)."""
    earned = binary_rewards(sets, y, blocks)[3]
    labels, block = np.unique(checks.block_numbers(blocks, np.shape(sets)[1]), return_inverse=True)
    return _by_group(earned, block[np.asarray(y, int)], len(labels), level)


def coverage_by_size(sets: Any, y: Any, level: float = 0.95) -> Rates:
    """For each set size 0..N, the share of such sets that hold the true class; (N + 1,)."""
    sets = checked_sets(sets)
    return _by_group(binary_rewards(sets, y)[2], sets.sum(axis=1), sets.shape[1] + 1, level)
