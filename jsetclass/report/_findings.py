"""What the report tells of delta, the classes and the traits."""

from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jsetclass._indexing import rank_in_class
from jsetclass.estimators import Outcome
from jsetclass.report._style import Estimator
from jsetclass.report._traits import is_unordered, keeps_rows, marks, quantiles, shares

DELTAS = (0.01, 0.02, 0.05, 0.1, 0.2)
MOST_PAIRS = 8
MOST_TRAITS = 12
MOST_CATEGORIES = 3
FOLDS = 10


class TradeOff(NamedTuple):
    delta: float
    covered: float
    size: float
    single: float

    @classmethod
    def of(cls, delta: float, outcome: Outcome) -> "TradeOff":
        sizes = outcome.sets.sum(axis=1)
        covered = outcome.sets[np.arange(len(sizes)), outcome.y].mean()
        return cls(delta, float(covered), float(sizes.mean()), float(np.mean(sizes == 1)))


def trade_off(estimator: Estimator) -> list[TradeOff]:
    own = estimator.outcome()
    return [
        TradeOff.of(delta, estimator.outcome(delta=delta, criterion="covered", reward=own.adaptive))
        for delta in sorted({*DELTAS, own.delta})
    ]


def runs_of_like_sets(lines: list[TradeOff]) -> list[list[TradeOff]]:
    """Neighbouring deltas that give the same figures belong on one line."""
    return [list(run) for _, run in groupby(lines, key=lambda line: line[1:])]


class Pair(NamedTuple):
    """Of a class's ``rows``, a forced guess named the ``other`` for so many ``mistaken`` ones.

    The sets of the ``saved`` among those still held the true class. ``kept`` counts the class's
    sets that held the other.
    """

    name: Any
    other: Any
    rows: int
    mistaken: int
    saved: int
    kept: int


def confused_pairs(outcome: Outcome) -> list[Pair]:
    """For each class that is most often mistaken, the class that it is taken for."""
    classes = outcome.classes
    found = []
    guess = outcome.proba.argmax(axis=1)
    for c, own in pd.Series(outcome.y).groupby(outcome.y).indices.items():
        mistaken = np.bincount(guess[own], minlength=len(classes))
        kept = outcome.sets[own].sum(axis=0)
        mistaken[c] = kept[c] = 0
        other = int(np.lexsort((kept, mistaken))[-1])
        if mistaken[other] or kept[other]:
            saved = outcome.sets[own[guess[own] == other], c].sum()
            counts = (len(own), mistaken[other], saved, kept[other])
            found.append(Pair(classes[c], classes[other], *counts))
    # A class of one or two rows is no pattern.
    found.sort(key=lambda pair: -(pair.mistaken + pair.kept / 9) / (pair.rows + 10))
    return found[:MOST_PAIRS]


def class_lines(outcome: Outcome) -> list[dict[str, Any]]:
    coverage = outcome.coverage()
    sizes = np.bincount(outcome.y, outcome.sets.sum(axis=1), len(outcome.classes))
    paths = [" in ".join(map(str, path)) for path in zip(*outcome.branches, strict=True)]
    fields = (outcome.classes, paths, coverage.rows, coverage.text(), sizes)
    return [
        {"name": name, "block": block, "rows": rows, "coverage": text, "size": size / max(rows, 1)}
        for name, block, rows, text, size in zip(*fields, strict=True)
    ]


def right_alone(values: pd.Series, y: np.ndarray, is_categorical: bool) -> float:
    """How often the other folds' rows of about the same value name a row's class by majority.

    Numbers are cut into ranges by rank, as many as the square root of their count. A row that
    lacks the trait, and any tie, goes to the commonest class. Each fold takes rows of every class,
    because a row that is left out alone would make its own class lose every tie.
    """
    if not is_categorical:
        values = np.floor(values.rank(pct=True, method="min") * np.sqrt(values.count()))
    ranges, count = values.factorize()[0], np.bincount(y)
    fold = rank_in_class(y) % FOLDS
    votes = np.zeros((FOLDS, ranges.max() + 2, len(count)))  # range -1 is for missing values
    np.add.at(votes, (fold, ranges, y), ranges >= 0)
    guess = np.argmax(votes.sum(axis=0) - votes + count / (len(y) + 1), axis=2)
    return float(np.mean(guess[fold, ranges] == y))


class Traits(NamedTuple):
    """The most telling. ``wrong`` is a forced guess's errors with all traits, and without each.

    ``by_none`` is the share of the commonest class.
    """

    names: list[Any]
    alone: list[float]
    by_none: float
    measured: list[float]
    wrong: np.ndarray | None


def telling_traits(estimator: Estimator, traits: pd.DataFrame, y: np.ndarray) -> Traits:
    alone = {
        name: right_alone(pd.Series(marks(column)), y, is_unordered(column))
        for name, column in traits.items()
    }
    names = sorted(alone, key=lambda name: -alone[name])[:MOST_TRAITS]
    wrong = None
    if keeps_rows(estimator) and len(estimator.traits_) > 1:
        wrong = np.array([estimator.error_without(own) for own in ([], *([one] for one in names))])
    measured = traits[names].notna().mean().tolist()
    by_none = np.bincount(y).max() / len(y)
    return Traits(names, [alone[name] for name in names], by_none, measured, wrong)


def _usual(column: pd.Series) -> str:
    if is_unordered(column):
        commonest = shares(column).iloc[:MOST_CATEGORIES].items()
        return ", ".join(f"{one} {share:.0%}" for one, share in commonest) or "not recorded"
    if not (found := quantiles(column, [0.1, 0.5, 0.9])):
        return "not measured"
    if all(isinstance(x, float) for x in found):  # beside a limit, rounding could cross it
        found = [float(f"{x:.{3 + (abs(x) >= 1000)}g}") for x in found]
    low, middle, high = (f"{x:g}" if isinstance(x, float) else str(x) for x in found)
    return middle if low == high else f"{middle} ({low} to {high})"


def usual_values(traits: pd.DataFrame, y: np.ndarray, classes: np.ndarray) -> dict[Any, list[str]]:
    """For each class and trait: the median, and the range of the middle 80%.

    Of categories, it gives the commonest with their shares.
    """
    return {classes[c]: [_usual(own[name]) for name in own] for c, own in traits.groupby(y)}
