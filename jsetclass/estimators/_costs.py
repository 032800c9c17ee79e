"""An estimator's tuned costs, which may differ by row."""

from typing import Any, NamedTuple

import numpy as np

from jsetclass.estimators._labels import listed
from jsetclass.rewards import Composite, Reward
from jsetclass.tuning import (
    LARGEST_COST,
    Choice,
    CostRegression,
    Intervals,
    Rule,
    choose,
    regress_b,
    summarise,
    too_few_rows,
)


class Evidence(NamedTuple):
    """Labelled rows as tuning sees them: values (n, N), class numbers, and encoded cost covariates."""

    values: np.ndarray
    y: np.ndarray
    cost_design: np.ndarray | None


class Costs(NamedTuple):
    """With a ``regression``, a row's costs are the chosen ones times its fitted cost over ``unit``."""

    reward: Any
    choice: Choice | None
    regression: CostRegression | None
    unit: float

    def scale(self, design: np.ndarray | None) -> Any:
        return 1.0 if self.regression is None else self.regression.cost(design) / self.unit

    def reward_at(self, design: np.ndarray | None) -> Reward:
        if self.regression is None:
            return self.reward
        a, b = (
            np.minimum(cost * self.scale(design), LARGEST_COST)
            for cost in (self.reward.a, self.reward.b)
        )
        return Composite(a, b, self.reward.blocks)


def tune_costs(
    loo: Evidence,
    rows: Evidence,
    blocks: np.ndarray,
    rule: Rule,
    weights: tuple[np.ndarray, np.ndarray],
    link: str,
    classes: np.ndarray,
) -> tuple[Costs, list[str]]:
    """Choose the costs on ``rows``, with any warnings. ``weights`` is for ``loo`` and for ``rows``.

    How costs vary with covariates is learnt from ``loo`` alone, so that held-out ``rows`` set one
    number only and keep their guarantee.
    """
    costs = Costs(None, None, None, 1.0)
    intervals = summarise(rows.values, rows.y, blocks)[0].on_ray(rule.eps)
    if loo.cost_design is not None:
        regression = regress_b(
            loo.values,
            loo.y,
            blocks,
            loo.cost_design,
            rule.eps,
            rule.criterion,
            rule.delta,
            weights[0],
            link,
        )
        costs = Costs(None, None, regression, float(np.median(regression.cost(loo.cost_design))))
        intervals = Intervals(*(ends / costs.scale(rows.cost_design).T for ends in intervals))
    choice = choose(intervals, rows.y, blocks, rule, weights[1])
    counts = np.bincount(rows.y, minlength=len(classes))
    notes = [note] if (note := too_few_rows(rule, counts, classes)) else []
    if not counts.all() and rule.guarantee != "per_class":
        notes.append(
            f"the class {listed(classes[counts == 0])} has no rows to tune on, so the rates say "
            "nothing about it; add rows of it, or use guarantee='per_class' to keep it in every "
            "set"
        )
    return costs._replace(reward=Composite(choice.a, choice.b, blocks), choice=choice), notes
