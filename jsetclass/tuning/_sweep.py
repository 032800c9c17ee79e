"""The paper's Tables 3 and 4: every prior, weighting, eps and criterion, from one fit."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jsetclass import _checks as checks
from jsetclass._arrays import ArrayLike
from jsetclass._engine import map_rows, side_by_side
from jsetclass._groups import group_numbers
from jsetclass.metrics import CRITERIA
from jsetclass.metrics._weights import class_counts, weight_of_a_row
from jsetclass.rewards._ranking import Partition, rounded
from jsetclass.tuning._bootstrap import Bootstrap
from jsetclass.tuning._chooser import Chooser
from jsetclass.tuning._conformal import of_classes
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
        plateau_low: the lower end of ``Choice.plateau``, the costs that do as well on these rows.
        plateau_high: its upper end.
        unbounded: whether every larger b would do as well.
        b_low: the lower end of a 95% interval for b, by a bootstrap of the rows or their groups. It
            leaves out the chance in the fit that gave their probabilities.
        b_high: its upper end.
        set_size: the mean number of classes in a set, under the same weights.
    """

    prior: str
    weights: str
    eps: Any  # one ratio, or a tree's tuple of them
    criterion: str
    a: float
    b: float
    non_reward: float
    plateau_low: float
    plateau_high: float
    unbounded: bool
    b_low: float = np.nan
    b_high: float = np.nan
    set_size: float = np.nan


class _Rows(NamedTuple):
    proba: np.ndarray
    ranked: RankedRows
    partition: Partition
    bootstrap: Bootstrap


def _set_sizes(proba: np.ndarray, shared: tuple[Partition, float, np.ndarray]) -> np.ndarray:
    """Each row's, at each b."""
    thresholds = of_classes(proba, shared[:2])
    return np.stack([np.count_nonzero(thresholds >= b, axis=1) for b in shared[2]], axis=1)


def _lines(
    prior: str, rows: _Rows, weights: Mapping[str, Any], delta: float, eps: float
) -> dict[str, list[SweepRow]]:
    """By weighting. All weightings share each criterion's sort."""
    lines: dict[str, list[SweepRow]] = {name: [] for name in weights}
    y, blocks = rows.ranked.y, rows.partition.index
    counts = class_counts(y, len(blocks))
    by_class = {name: np.asarray(weight_of_a_row(own, counts)) for name, own in weights.items()}
    for criterion in CRITERIA:
        chooser = Chooser(rows.ranked.on_ray(eps, criterion), y, blocks)
        rule = Rule(eps, criterion, delta, None)
        for name, weight in weights.items():
            a, b, rate, plateau, unbounded = chooser.choose(rule, weight)
            low, high = rows.bootstrap.interval(
                chooser.intervals, chooser.steps, y, by_class[name], rule
            )
            ends = (*plateau, unbounded, min(low, b), max(high, b))
            lines[name].append(SweepRow(prior, name, eps, criterion, a, b, rate, *ends))
    costs = np.array([line.b for own in lines.values() for line in own])
    shared, size = rounded((rows.partition, eps, costs)), 16 * len(blocks)
    sizes = map_rows(_set_sizes, rows.proba, shared, size, using="numpy")
    sizes = np.moveaxis(sizes.reshape(len(y), len(lines), len(CRITERIA)), 1, 0)
    return {
        name: [
            line._replace(set_size=float(x))
            for line, x in zip(own, by_class[name][y] @ size, strict=True)
        ]
        for (name, own), size in zip(lines.items(), sizes, strict=True)
    }


def sweep(
    proba: Mapping[str, ArrayLike],
    y: ArrayLike,
    blocks: ArrayLike,
    weights: Mapping[str, ArrayLike | None],
    eps: Iterable[ArrayLike] = (0.5, 2.0),
    delta: float = 0.05,
    *,
    groups: ArrayLike | None = None,
) -> list[SweepRow]:
    """Choose b by the paper's rules for every combination of settings.

    Args:
        proba: for each class prior's name, the left-out probabilities (n, N) under it.
        y: each row's true class number, (n,).
        blocks: each class's block number, (N,); or the levels (H, N) of a class tree.
        weights: for each weighting's name, its class weights (N,).
        eps: the ratios a / b to try. For a class tree, each entry holds H ratios.
        delta: the share of rows that the two coverage criteria may miss.
        groups: a label for each row, (n,). The bootstrap draws the rows of one group together.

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
            found = sweep(proba, y, layout, weights, [inner], delta, groups=groups)
            table += [line._replace(eps=tuple(np.asarray(entry, float).tolist())) for line in found]
        return table
    ratios = [checked_rule(ratio, "covered", delta, None).eps for ratio in eps]
    table = []
    for prior, probabilities in proba.items():
        rows, partition = summarise(probabilities, y, blocks)
        bootstrap = Bootstrap.of(len(rows.y), group_numbers(groups, len(rows.y)))
        own = _Rows(np.asarray(checks.probabilities(probabilities)), rows, partition, bootstrap)
        lines = partial(_lines, prior, own, weights, delta)
        by_ratio = list(side_by_side(lines, ratios))
        table += [line for name in weights for found in by_ratio for line in found[name]]
    return table
