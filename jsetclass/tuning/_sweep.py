"""The paper's Tables 3 and 4: every prior, weighting, eps and criterion, from one fit."""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, NamedTuple

from jsetclass.metrics import CRITERIA
from jsetclass.tuning._choose import checked_rule, choose
from jsetclass.tuning._intervals import summarise


class SweepRow(NamedTuple):
    prior: str
    weights: str
    eps: float
    criterion: str
    a: float
    b: float
    non_reward: float
    b_low: float
    b_high: float
    unbounded: bool


def sweep(
    proba: Mapping[str, Any],
    y: Any,
    blocks: Any,
    weights: Mapping[str, Any],
    eps: Iterable[float] = (0.5, 2.0),
    delta: float = 0.05,
) -> list[SweepRow]:
    """Choose b by the paper's rules for every combination of settings.

    Args:
        proba: for each class prior's name, the left-out probabilities (n, N) under it.
        weights: for each weighting's name, its class weights (N,).
    """
    table = []
    ratios = list(eps)
    for prior, probabilities in proba.items():
        rows, partition = summarise(probabilities, y, blocks)
        for (name, weight), ratio, criterion in product(weights.items(), ratios, CRITERIA):
            rule = checked_rule(ratio, criterion, delta, None)
            a, b, rate, plateau, unbounded = choose(
                rows.on_ray(rule.eps), rows.y, partition.index, rule, weight
            )
            table.append(
                SweepRow(prior, name, rule.eps, criterion, a, b, rate, *plateau, unbounded)
            )
    return table
