"""The rules for b, for rows that are reduced to intervals. It runs in NumPy, and under a transform.

Weights are in units of the heaviest row, so that rows which count alike are counted exactly.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._arrays import Array, Blocks, Labels, namespace
from jsetclass._choices import COVERAGE
from jsetclass._engine import repeat_while, segment_max, segment_sum, take
from jsetclass.metrics._weights import class_counts, weight_of_a_row
from jsetclass.tuning._allowance import clusters_by_count, surely_missable
from jsetclass.tuning._intervals import Intervals
from jsetclass.tuning._rule import (
    MOST_STEPS,
    Choice,
    Rule,
    largest_cost,
    past_the_end,
    plain,
    rounding_of,
    well_inside,
)
from jsetclass.tuning._sorted import Steps, Thresholds


def _may_lose(rule: Rule, total: Any, new_row: Any = 1.0) -> Any:
    """Of rows of this ``total`` weight. A guarantee counts a new row among them, as lost.

    That has the weight of its class (Podkopaev & Ramdas, arXiv 2103.03323).
    """
    new_row = new_row * rule.design_effect * bool(rule.guarantee)
    # A product that should be a whole number of rows may have been rounded to just under it.
    return rule.delta * (total + new_row) * (1 + rounding_of(total)) - new_row


def _largest_under(limit: Float[Array, "K"], thresholds: Thresholds, rule: Rule) -> tuple[Any, Any]:
    """The largest b under each ``limit`` that is clear of all thresholds, and the one before it."""
    xp, last = namespace(limit), thresholds.last_below(limit)

    def is_crowded(b: Array, end: Array) -> Array:
        return (end >= b - rule.clearance(b) / 2) & (end > 0)

    def step_down(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        b, end, steps = state
        b = xp.where(is_crowded(b, end), xp.minimum(b, end - rule.clearance(end)), b)
        return b, thresholds.last_below(end), steps + 1

    b = xp.where(limit < np.inf, limit, 0)
    b = repeat_while(
        lambda state: is_crowded(*state[:2]).any() & (state[2] < MOST_STEPS),
        step_down,
        (b - rule.clearance(b), last * (limit < np.inf), 0),
    )[0]
    b = xp.where(limit < np.inf, b, past_the_end(last, rule.eps, xp))
    b = xp.minimum(b, largest_cost(rule.eps, xp))
    return b, thresholds.last_below(b)


@dataclass(frozen=True, eq=False)
class Chooser:
    """Rows that earn one criterion's reward within their ``intervals``.

    A class that is not ``possible`` in new rows needs no cover, and its rows do not count.
    """

    intervals: Intervals
    y: Labels
    blocks: Blocks
    possible: Bool[Array, "N"] | None = None

    def take(self, rows: Bool[np.ndarray, "n"]) -> "Chooser":
        intervals = Intervals(*(ends[rows] for ends in self.intervals))
        return replace(self, intervals=intervals, y=self.y[rows])

    @property
    def _xp(self) -> Any:
        return namespace(self.intervals)

    def _if_possible(self, by_class: Any, otherwise: Any) -> Any:
        possible = self.possible
        return by_class if possible is None else self._xp.where(possible, by_class, otherwise)

    @cached_property
    def counts(self) -> Int[Array, "N"]:
        return self._if_possible(class_counts(self.y, len(self.blocks)), 0)

    @cached_property
    def _high(self) -> Float[Array, "n"]:
        """A row that does not count is never missed."""
        if self.possible is None:
            return self.intervals.high
        return self._xp.where(take(self.possible, self.y), self.intervals.high, np.inf)

    @cached_property
    def steps(self) -> Steps:
        return Steps.of(self.intervals, self.y, len(self.blocks))

    @cached_property
    def _together(self) -> Thresholds:
        return Thresholds.of(self._high)

    def _in_parts(self, part: Int[Array, "N"], size: int) -> Thresholds:
        """By each class's ``part``."""
        return self._together.in_parts(take(part, self.y), size)

    def relative_weights(self, weights: Any) -> tuple[Float[Array, "N"], Any]:
        """That of a row of each class, and whether all rows count alike."""
        weight = weight_of_a_row(weights, self.counts)
        weight = (weight / weight.max()).astype(self.intervals.high.dtype)
        weight = self._xp.where(weight > 1 - 1e-6, 1, weight)
        return weight, ((weight == 1) | (self.counts == 0)).all()

    def choose(self, rule: Rule, weights: Any) -> Choice:
        """On the host the costs are plain numbers, unless they differ by class."""
        xp, (low, high), (weight, alike) = self._xp, self.intervals, self.relative_weights(weights)
        total = xp.sum(weight * self.counts)
        if rule.criterion in COVERAGE:
            b, lower, upper = self._covering(rule, weight, alike)
        else:
            lower, upper = self.steps.best_plateau(weight, total, rule.eps)
            b = well_inside(lower, upper, rule.eps, xp)
        at_row = take(b, self.y) if b.ndim else b
        missed = segment_sum(1.0 * ((at_row <= low) | (high < at_row)), self.y, len(weight))
        rate, unbounded = xp.sum(weight * missed) / total, xp.any(upper == np.inf)
        choice = Choice(rule.eps * b, b, rate, (lower, upper), unbounded)
        return plain(choice, rule) if xp is np else choice

    def _covering(self, rule: Rule, weight: Float[Array, "N"], alike: Any) -> tuple[Any, Any, Any]:
        """The largest b that covers, and the ends of its plateau."""
        xp, n_classes = self._xp, len(weight)
        if rule.guarantee == "per_class":
            thresholds = self._in_parts(xp.arange(n_classes), n_classes)
            upper = self._by_rank(thresholds, self.counts, rule)
        elif rule.guarantee == "clustered":
            thresholds, cluster = self._together, clusters_by_count(self.counts, rule)
            sizes = segment_sum(self.counts, cluster, n_classes)
            upper = self._by_rank(self._in_parts(cluster, n_classes), sizes, rule)[cluster]
        else:
            thresholds, upper = self._together, self._by_weight(rule, weight, alike)
        if rule.class_delta is not None:
            upper = xp.minimum(upper, self.floor(rule))
        if rule.class_delta is None and rule.guarantee != "weighted" and not rule.is_by_class:
            b, lower = _largest_under(upper, thresholds, rule)
            return b[0], lower[0], upper[0]
        upper = xp.broadcast_to(upper, n_classes)
        upper = self._by_block(self._if_possible(upper, self._if_possible(upper, 0).max()), rule)
        if rule.guarantee != "per_class" or rule.criterion != "block_covered":
            return *_largest_under(upper, thresholds, rule), upper
        by_block = xp.maximum(segment_max(upper, self.blocks, n_classes), 0)
        b, lower = _largest_under(by_block, self._in_parts(self.blocks, n_classes), rule)
        return b[self.blocks], lower[self.blocks], upper

    def _by_rank(
        self, thresholds: Thresholds, counts: Int[Array, "K"], rule: Rule
    ) -> Float[Array, "K"]:
        rows = counts.astype(self._high.dtype)
        may_lose = _may_lose(rule, rows)
        if rule.confidence is not None:
            may_lose = self._xp.minimum(may_lose, surely_missable(rule, rows, None, len(self.y)))
        return thresholds.quantile(may_lose)

    def _by_weight(self, rule: Rule, weight: Float[Array, "N"], alike: Any) -> Float[Array, "#N"]:
        """Under ``"weighted"`` each class has its own b. Otherwise the heaviest one's serves."""
        xp, counts = self._xp, self.counts
        if xp is np and alike:
            return self._by_rank(self._together, counts.sum(keepdims=True), rule)
        total = xp.sum(weight * counts, keepdims=True)
        new_row = xp.where(counts > 0, weight, 1) if rule.guarantee == "weighted" else 1.0
        may_lose = _may_lose(rule, total, new_row)
        if rule.confidence is not None:
            mean = xp.sum(weight**2 * counts) / total
            may_lose = xp.minimum(may_lose, surely_missable(rule, total, mean, len(self.y)))
        return self._together.quantile(may_lose, take(weight, self.y))

    def choose_by_row(self, rule: Rule, weights: Float[Array, "n"], new: Any) -> Choice:
        """Under weights by row. Any ``new`` rows' weights (m,) give each of them its own b.

        Such a row counts among the others as lost (Tibshirani et al., arXiv 1904.06019). Without
        them, a guarantee counts one as heavy as the heaviest.
        """
        xp, (low, high), n = self._xp, self.intervals, len(self.y)
        if self.possible is not None:
            weights = weights * take(self.possible, self.y)
        unit = weights.max()
        weights = (weights / unit).astype(high.dtype)
        total = weights.sum(keepdims=True)
        if rule.criterion in COVERAGE:
            own = 1.0 if new is None else xp.append(weights, (new / unit).astype(high.dtype))
            may_lose = _may_lose(rule, total, own)
            if rule.confidence is not None:
                mean = xp.sum(weights**2) / total
                may_lose = xp.minimum(may_lose, surely_missable(rule, total, mean, n))
            upper = self._together.quantile(may_lose, weights)
            b, lower = _largest_under(upper, self._together, rule)
        else:
            steps = Steps.of(self.intervals, xp.arange(n), n)
            lower, upper = (end[None] for end in steps.best_plateau(weights, total[0], rule.eps))
            b = well_inside(lower, upper, rule.eps, xp)
        # Each of these rows meets the b of a new row with its weight.
        rate = xp.sum(weights * ((b[:n] <= low) | (high < b[:n]))) / total[0]
        b, lower, upper = (x[0] if new is None else x[n:, None] for x in (b, lower, upper))
        choice = Choice(rule.eps * b, b, rate, (lower, upper), xp.any(upper == np.inf))
        return plain(choice, rule) if xp is np else choice

    def floor(self, rule: Rule) -> Float[Any, "N"]:
        """Each class's own conformal b at ``class_delta``.

        Classes with too few rows for that share one, if together they have enough.
        """
        xp, n_classes, counts = self._xp, len(self.blocks), self.counts.astype(self._high.dtype)
        own = rule._replace(delta=rule.class_delta, guarantee="per_class", confidence=None)
        part = xp.where(_may_lose(own, counts) < 0, n_classes, xp.arange(n_classes))
        may_lose = _may_lose(own, segment_sum(counts, part, n_classes + 1))
        floor = xp.where(
            may_lose < 0, np.inf, self._in_parts(part, len(may_lose)).quantile(may_lose)
        )
        return self._by_block(self._if_possible(floor[part], np.inf), rule)

    def _by_block(self, upper: Float[Array, "N"], rule: Rule) -> Float[Array, "N"]:
        """Any class of a block can cover it, so all take the cost of the most demanding."""
        if rule.criterion != "block_covered":
            return upper
        return -segment_max(-upper, self.blocks, len(upper))[self.blocks]
