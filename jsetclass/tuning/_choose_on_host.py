"""The rules for b in NumPy, for rows that are already reduced to intervals."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._arrays import Blocks, Labels
from jsetclass.metrics import CRITERIA, weight_of_a_row
from jsetclass.tuning._allowance import may_miss, weight_that_may_miss
from jsetclass.tuning._intervals import Intervals
from jsetclass.tuning._rule import (
    COVERAGE,
    MARGIN,
    MOST_STEPS,
    SAME_RATE,
    Choice,
    Rule,
    is_usable,
    largest_cost,
    log_width,
    past_the_end,
    well_inside,
)
from jsetclass.tuning._steps import Steps

# Each class's b, and the ends of its plateau.
_ByClass: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]


def _largest_with(limit: float, thresholds: np.ndarray, eps: float) -> tuple[float, float]:
    """The largest b under ``limit`` that is clear of all thresholds, and the one before it."""
    below = np.unique(np.append(0.0, thresholds[thresholds < limit]))
    b = past_the_end(below[-1], eps, np)
    if limit < np.inf:
        b = limit * (1 - MARGIN)
        for end in below[::-1][:MOST_STEPS]:
            if end < b * (1 - MARGIN / 2):
                break
            b = min(b, end * (1 - MARGIN))
    b = min(b, largest_cost(eps, np))
    return float(b), float(below[max(int(np.searchsorted(below, b)) - 1, 0)])


def _by_rank(thresholds: np.ndarray, rule: Rule) -> float:
    """The largest cost that loses at most delta of rows that count alike.

    A guarantee counts the new row among them, as lost.
    """
    n = len(thresholds)
    if rule.guarantee:
        may_lose = may_miss(n, rule.delta, rule.confidence, rule.design_effect)
    else:
        may_lose = math.floor(rule.delta * n + 1e-9)
    rank = min(may_lose + 1, n)
    return float(np.partition(thresholds, rank - 1)[rank - 1]) if rank > 0 else 0.0


@dataclass(frozen=True, eq=False)
class Chooser:
    """Rows that earn one criterion's reward when low < b <= high. It sorts them at most once.

    A class that is not ``possible`` in new rows has no rows here, and needs no cover.
    """

    low: Float[np.ndarray, "n"]
    high: Float[np.ndarray, "n"]
    y: Int[np.ndarray, "n"]
    blocks: Blocks
    possible: Bool[np.ndarray, "N"] | bool = True

    @classmethod
    def of(cls, intervals: Intervals, criterion: str, y: Labels, blocks: Blocks) -> "Chooser":
        low, high = (ends[CRITERIA.index(criterion)] for ends in intervals)
        return cls(low, high, np.asarray(y), blocks)

    @cached_property
    def counts(self) -> Int[np.ndarray, "N"]:
        return np.bincount(self.y, minlength=len(self.blocks))

    @cached_property
    def _steps(self) -> Steps:
        return Steps.of(self.low, self.high, self.y, len(self.blocks))

    def weighs_rows_alike(self, weights: Any) -> bool:
        weight = np.asarray(weight_of_a_row(weights, self.counts))
        return bool(np.ptp(weight[self.counts > 0]) <= 1e-6 * weight.max())

    def choose(self, rule: Rule, weights: Any) -> Choice:
        """Under a marginal guarantee, unequal weights give each class a b of its own."""
        weight = np.asarray(weight_of_a_row(weights, self.counts))
        spread = np.ptp(weight[self.counts > 0]) / weight.max()
        b: Any
        lower: Any
        upper: Any
        if rule.criterion not in COVERAGE:
            lower, upper = self._best_plateau(weight, rule.eps)
            b = float(well_inside(lower, upper, rule.eps, np))
        elif rule.guarantee == "per_class":
            b, lower, upper = self._by_class(rule)
        elif rule.guarantee and not self.weighs_rows_alike(weights):
            b, lower, upper = self._by_weighted_rank(weight, rule)
        else:
            equal_weights = rule.guarantee or spread <= SAME_RATE
            upper = (
                _by_rank(self.high, rule) if equal_weights else self._by_weight(weight, rule.delta)
            )
            b, lower = _largest_with(upper, self.high, rule.eps)
        at_row = b[self.y] if np.ndim(b) else b
        missed = self.y[(at_row <= self.low) | (self.high < at_row)]
        rate = math.fsum(weight * np.bincount(missed, minlength=len(weight)))
        unbounded = bool(np.any(upper == np.inf))
        return Choice(rule.eps * b, b, round(rate, 15), (lower, upper), unbounded)

    def _by_weight(self, weight: Float[np.ndarray, "N"], delta: float) -> float:
        """The largest cost that loses at most delta of the weight."""
        allowed = int(np.searchsorted(self._steps.rates(weight), delta + SAME_RATE))
        return float(min(self._steps.ends[max(allowed - 1, 0)], self.high.max()))

    def _by_weighted_rank(self, weight: Float[np.ndarray, "N"], rule: Rule) -> _ByClass:
        """Split conformal for new rows whose class shares are the weights."""
        new_row = rule.design_effect * np.where(self.counts > 0, weight, weight.max())
        allowed = weight_that_may_miss(
            new_row, 1 / (self.counts @ (weight * new_row)), rule.delta, rule.confidence
        )
        order = np.argsort(self.high)
        lost = np.searchsorted(np.cumsum(weight[self.y[order]]), allowed + SAME_RATE, "right")
        upper = np.where(allowed < -SAME_RATE, 0, self.high[order[lost.clip(max=len(order) - 1)]])
        return self._below(upper, [self.high] * len(upper), rule)

    def _by_class(self, rule: Rule) -> _ByClass:
        blocks = np.asarray(self.blocks)
        by_class = np.split(self.high[np.argsort(self.y)], np.cumsum(self.counts)[:-1])
        upper = np.array([_by_rank(own, rule) for own in by_class])
        if rule.criterion == "block_covered":
            by_class = [self.high[blocks[self.y] == block] for block in blocks]
        return self._below(upper, by_class, rule)

    def _below(self, upper: np.ndarray, thresholds: list[np.ndarray], rule: Rule) -> _ByClass:
        """Each class's b, just under its ``upper`` limit and clear of its ``thresholds``."""
        upper = np.where(self.possible, upper, upper.max(where=self.possible, initial=0))
        if rule.criterion == "block_covered":
            # Any class of the block can cover it, so all take the cost of the most demanding.
            blocks = np.asarray(self.blocks)
            upper = np.array([upper[blocks == block].min() for block in blocks])
        pairs = zip(upper, thresholds, strict=True)
        b, lower = np.array([_largest_with(*pair, rule.eps) for pair in pairs]).T
        return b, lower, upper

    @cached_property
    def _wide_steps(self) -> Int[np.ndarray, "some"]:
        ends = self._steps.ends
        return np.flatnonzero(is_usable(np.append(0.0, ends[:-1]), ends, 0.0, np))

    def _best_plateau(self, weight: Float[np.ndarray, "N"], eps: float) -> tuple[float, float]:
        """The ends of the widest of the plateaus with the least rate."""
        ends = self._steps.ends
        rate = self._steps.rates(weight)
        # A step that is usable by itself bounds the best rate, and few others are as good.
        wide = self._wide_steps
        wide = wide[
            : np.searchsorted(wide, np.searchsorted(ends, largest_cost(eps, np) / 2), "right")
        ]
        near = np.flatnonzero(rate <= rate[wide].min() + 2 * SAME_RATE)
        parted = (np.diff(near) > 1) | (np.abs(np.diff(rate[near])) > SAME_RATE)
        first = near[np.append(True, parted)]
        last = near[np.append(parted, True)]
        lower = ends[np.maximum(first - 1, 0)]
        upper = ends[last]
        rate = np.where(is_usable(lower, upper, eps, np), rate[last], np.inf)
        width = np.where(rate <= rate.min() + SAME_RATE, log_width(lower, upper, np), -np.inf)
        return float(lower[width.argmax()]), float(upper[width.argmax()])


def choose(
    intervals: Intervals,
    y: Labels,
    blocks: Blocks,
    rule: Rule,
    weights: Any,
    possible: Bool[np.ndarray, "N"] | bool = True,
) -> Choice:
    """Apply a checked rule, to the rows of the classes that are ``possible`` in new rows."""
    chooser = Chooser.of(intervals, rule.criterion, y, blocks)
    if not np.all(possible):
        rows = np.asarray(possible)[chooser.y]
        chooser = Chooser(chooser.low[rows], chooser.high[rows], chooser.y[rows], blocks, possible)
    return chooser.choose(rule, weights)
