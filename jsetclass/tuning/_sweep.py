"""The paper's Tables 3 and 4: every prior, weighting, eps and criterion, from one fit."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jsetclass._arrays import ArrayLike, Blocks
from jsetclass._engine import side_by_side
from jsetclass.metrics import CRITERIA
from jsetclass.tuning._chooser import Chooser
from jsetclass.tuning._intervals import RankedRows, is_tree, ray_of, summarise
from jsetclass.tuning._rule import Rule, checked_rule


class SweepRow(NamedTuple):
    """One combination of settings, and the costs that were chosen for it.

    Attributes:
        prior: the name of the class prior.
        weights: the name of the weighting.
        eps: the ratio a / b, or a class tree's tuple of ratios.
        criterion: one of ``metrics.CRITERIA``.
        a: the chosen a.
        b: the chosen b.
        non_reward: the criterion's rate at those costs.
        b_low: the lower end of ``Choice.plateau``.
        b_high: its upper end.
        unbounded: whether every larger b would do as well.
    """

    prior: str
    weights: str
    eps: Any  # one ratio, or a tree's tuple of them
    criterion: str
    a: float
    b: float
    non_reward: float
    b_low: float
    b_high: float
    unbounded: bool


def _lines(
    prior: str,
    rows: RankedRows,
    blocks: Blocks,
    weights: Mapping[str, Any],
    delta: float,
    eps: float,
) -> dict[str, list[SweepRow]]:
    """By weighting. All weightings share each criterion's sort."""
    lines: dict[str, list[SweepRow]] = {name: [] for name in weights}
    for criterion in CRITERIA:
        chooser = Chooser(rows.on_ray(eps, criterion), rows.y, blocks)
        for name, weight in weights.items():
            a, b, rate, plateau, unbounded = chooser.choose(
                Rule(eps, criterion, delta, None), weight
            )
            lines[name].append(
                SweepRow(prior, name, eps, criterion, a, b, rate, *plateau, unbounded)
            )
    return lines


def sweep(
    proba: Mapping[str, ArrayLike],
    y: ArrayLike,
    blocks: ArrayLike,
    weights: Mapping[str, ArrayLike | None],
    eps: Iterable[ArrayLike] = (0.5, 2.0),
    delta: float = 0.05,
) -> list[SweepRow]:
    """Choose b by the paper's rules for every combination of settings.

    Args:
        proba: for each class prior's name, the left-out probabilities (n, N) under it.
        y: each row's true class number, (n,).
        blocks: each class's block number, (N,); or the levels (H, N) of a class tree.
        weights: for each weighting's name, its class weights (N,).
        eps: the ratios a / b to try. For a class tree, each entry holds H ratios.
        delta: the share of rows that the two coverage criteria may miss.

    Returns:
        A row for each prior, weighting, eps and criterion.

    Examples:
        >>> proba = [[0.8, 0.2], [0.6, 0.4], [0.3, 0.7], [0.6, 0.4]]
        >>> y, blocks = [0, 0, 1, 1], [0, 1]
        >>> rows = sweep({"flat": proba}, y, blocks, {"class": [1, 1]}, eps=[0.5])
        >>> [row.criterion for row in rows]
        ['exact', 'within_block', 'covered', 'block_covered']
    """
    if is_tree(blocks):
        table = []
        for entry in eps:
            layout, inner = ray_of(blocks, entry)
            found = sweep(proba, y, layout, weights, [inner], delta)
            table += [line._replace(eps=tuple(np.asarray(entry, float).tolist())) for line in found]
        return table
    ratios = [checked_rule(ratio, "covered", delta, None).eps for ratio in eps]
    table = []
    for prior, probabilities in proba.items():
        rows, partition = summarise(probabilities, y, blocks)
        lines = partial(_lines, prior, rows, partition.index, weights, delta)
        by_ratio = list(side_by_side(lines, ratios))
        table += [line for name in weights for found in by_ratio for line in found[name]]
    return table
