"""What flatters the rate of a chosen b, found by choosing it again without each fold of rows."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._groups import by_other_folds
from jsetclass.metrics._weights import row_weights
from jsetclass.tuning._chooser import Chooser
from jsetclass.tuning._intervals import Intervals
from jsetclass.tuning._rule import Rule


class Folded:
    """Ranked rows, each in a ``fold``. The ``weights`` are by class."""

    def __init__(
        self,
        intervals: Intervals,
        y: Int[np.ndarray, "n"],
        blocks: Int[np.ndarray, "N"],
        weights: Float[np.ndarray, "N"],
        fold: Int[np.ndarray, "n"],
    ) -> None:
        self.chooser, self.weights, self.fold = Chooser(intervals, y, blocks), weights, fold

    def minimising_b(self, rule: Rule) -> Float[np.ndarray, "n 1"]:
        """For each row, the b that minimises the other folds' rate."""

        def learn(others: Bool[np.ndarray, "n"]) -> float:
            theirs = self.chooser.take(others)
            return theirs.choose(rule, self.weights if self.weights[theirs.y].any() else None).b

        return by_other_folds(self.fold, learn)

    def covered_by_own_floor(self, rule: Rule, possible: Any) -> Bool[np.ndarray, "n"] | None:
        """The rows that the floor covers only because they helped to set it.

        The floor of a class of nine rows lies just under the worst of them. It misses none of
        them, and a tenth of new ones.
        """
        chooser = replace(self.chooser, possible=possible)
        common = chooser.choose(rule._replace(class_delta=None), self.weights).b
        floor, high, y = chooser.floor(rule), chooser.intervals.high, chooser.y
        rests_on_it = (floor[y] <= high) & (high < np.broadcast_to(common, floor.shape)[y])
        if not rests_on_it.any():
            return None
        theirs = by_other_folds(self.fold, lambda rows: chooser.take(rows).floor(rule)[y, None])
        return rests_on_it & (high < theirs[:, 0])


def missed_at(
    b: Float[np.ndarray, "n #N"], intervals: Intervals, y: Int[np.ndarray, "n"], weights: Any
) -> float:
    """The non-reward rate, where each row meets its own b."""
    b = np.broadcast_to(b, (len(y), len(weights)))[np.arange(len(y)), y]
    weight = row_weights(weights, y, len(weights))
    return round(float(weight[~((intervals.low < b) & (b <= intervals.high))].sum()), 15)
