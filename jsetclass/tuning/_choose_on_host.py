"""The rules for b in NumPy, for rows that are already reduced to intervals."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._arrays import Blocks, Labels
from jsetclass.metrics import CRITERIA
from jsetclass.metrics._weights import weight_of_a_row
from jsetclass.tuning._allowance import may_miss, weight_that_may_miss
from jsetclass.tuning._intervals import Intervals
from jsetclass.tuning._rule import (
    COVERAGE,
    MOST_STEPS,
    SAME_RATE,
    Choice,
    Rule,
    is_usable,
    largest_cost,
    log_width,
    past_the_end,
    rows_needed,
    well_inside,
)
from jsetclass.tuning._steps import Steps


def _largest_with(limit: float, thresholds: np.ndarray, rule: Rule) -> tuple[float, float]:
    """The largest b under ``limit`` that is clear of all thresholds, and the one before it."""
    below = np.unique(np.append(0.0, thresholds[thresholds < limit]))
    b = past_the_end(below[-1], rule.eps, np)
    if limit < np.inf:
        b = limit - rule.clearance(limit)
        for end in below[::-1][:MOST_STEPS]:
            if end < b - rule.clearance(b) / 2:
                break
            b = min(b, end - rule.clearance(end))
    b = min(b, largest_cost(rule.eps, np))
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

    def take(self, rows: Bool[np.ndarray, "n"]) -> "Chooser":
        return replace(self, low=self.low[rows], high=self.high[rows], y=self.y[rows])

    def of_classes(self, possible: Bool[np.ndarray, "N"] | bool) -> "Chooser":
        if np.all(possible):
            return self
        return replace(self.take(np.asarray(possible)[self.y]), possible=possible)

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
        """Under ``guarantee="marginal"``, unequal weights give each class a b of its own."""
        weight = np.asarray(weight_of_a_row(weights, self.counts))
        b: Any
        lower: Any
        upper: Any
        if rule.criterion in COVERAGE:
            upper = self._limit(weight, rule, self.weighs_rows_alike(weights))
            if rule.class_delta is not None and np.any((floor := self.floor(rule)) < upper):
                upper = np.minimum(upper, floor)
            b, lower, upper = self._below(upper, rule)
        else:
            lower, upper = self._best_plateau(weight, rule.eps)
            b = float(well_inside(lower, upper, rule.eps, np))
        at_row = b[self.y] if np.ndim(b) else b
        missed = self.y[(at_row <= self.low) | (self.high < at_row)]
        rate = math.fsum(weight * np.bincount(missed, minlength=len(weight)))
        unbounded = bool(np.any(upper == np.inf))
        return Choice(rule.eps * b, b, round(rate, 15), (lower, upper), unbounded)

    def _limit(self, weight: Float[np.ndarray, "N"], rule: Rule, alike: bool) -> Any:
        """The largest b that covers: one for all classes, or one for each."""
        if rule.guarantee == "per_class":
            return np.array([_by_rank(own, rule) for own in self._by_class])
        if rule.guarantee and not alike:
            by_class = self._by_weighted_rank(weight, rule)
            return float(by_class.min()) if rule.guarantee == "auto" else by_class
        if rule.guarantee or np.ptp(weight[self.counts > 0]) <= SAME_RATE * weight.max():
            return _by_rank(self.high, rule)
        allowed = int(np.searchsorted(self._steps.rates(weight), rule.delta + SAME_RATE))
        return float(min(self._steps.ends[max(allowed - 1, 0)], self.high.max()))

    def _by_weighted_rank(self, weight: Float[np.ndarray, "N"], rule: Rule) -> np.ndarray:
        """Split conformal for new rows whose class shares are the weights."""
        new_row = rule.design_effect * np.where(self.counts > 0, weight, weight.max())
        allowed = weight_that_may_miss(
            new_row, 1 / (self.counts @ (weight * new_row)), rule.delta, rule.confidence
        )
        order = np.argsort(self.high)
        lost = np.searchsorted(np.cumsum(weight[self.y[order]]), allowed + SAME_RATE, "right")
        return np.where(allowed < -SAME_RATE, 0, self.high[order[lost.clip(max=len(order) - 1)]])

    def floor(self, rule: Rule) -> Float[np.ndarray, "N"]:
        """Each class's own conformal b at ``class_delta``.

        Classes with too few rows for that share one, if together they have enough.
        """
        assert rule.class_delta is not None
        own = rule._replace(delta=rule.class_delta, guarantee="per_class", confidence=None)
        is_small = self.counts < rows_needed(own)
        pooled = self.high[is_small[self.y]]
        shared = _by_rank(pooled, own) if len(pooled) >= rows_needed(own) else np.inf
        floor = np.where(is_small, shared, [_by_rank(rows, own) for rows in self._by_class])
        return self._by_block(np.where(self.possible, floor, np.inf), rule)

    def _by_block(self, upper: Float[np.ndarray, "N"], rule: Rule) -> Float[np.ndarray, "N"]:
        """Any class of a block can cover it, so all take the cost of the most demanding."""
        if rule.criterion != "block_covered":
            return upper
        blocks = np.asarray(self.blocks)
        return np.array([upper[blocks == block].min() for block in blocks])

    @cached_property
    def _by_class(self) -> list[Float[np.ndarray, "rows"]]:
        narrow = self.y.astype(np.min_scalar_type(len(self.blocks)))  # sorts in linear time
        return np.split(self.high[np.argsort(narrow, kind="stable")], np.cumsum(self.counts)[:-1])

    def _below(self, upper: Any, rule: Rule) -> tuple[Any, Any, Any]:
        """The b just under ``upper`` and clear of the thresholds, and the ends of its plateau."""
        if not np.ndim(upper):
            return *_largest_with(upper, self.high, rule), upper
        upper = np.where(self.possible, upper, upper.max(where=self.possible, initial=0))
        upper, blocks = self._by_block(upper, rule), np.asarray(self.blocks)
        if rule.guarantee != "per_class":
            limits, which = np.unique(upper, return_inverse=True)
            b, lower = np.array([_largest_with(one, self.high, rule) for one in limits])[which].T
            return b, lower, upper
        thresholds = self._by_class
        if rule.criterion == "block_covered":
            thresholds = [self.high[blocks[self.y] == block] for block in blocks]
        pairs = zip(upper, thresholds, strict=True)
        b, lower = np.array([_largest_with(*pair, rule) for pair in pairs]).T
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
    return (
        Chooser.of(intervals, rule.criterion, y, blocks).of_classes(possible).choose(rule, weights)
    )
