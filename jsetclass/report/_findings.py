"""What the report tells of delta, the classes and the traits."""

from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jsetclass.estimators._records import Record
from jsetclass.estimators.diagnostics import Outcome, errors_without, outcomes_by_delta
from jsetclass.models.data import rank_in_class
from jsetclass.report._traits import TraitTable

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


def trade_off(record: Record) -> list[TradeOff]:
    deltas = sorted({*DELTAS, record.tuning.rule.delta})
    return [TradeOff.of(*pair) for pair in outcomes_by_delta(record, deltas).items()]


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


def confused_pairs(record: Record, outcome: Outcome) -> list[Pair]:
    """For each class that is most often mistaken, the class that it is taken for."""
    classes = record.fit.classes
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


def class_lines(record: Record, outcome: Outcome) -> list[dict[str, Any]]:
    coverage = outcome.coverage()
    sizes = np.bincount(outcome.y, outcome.sets.sum(axis=1), len(record.fit.classes))
    paths = [" in ".join(map(str, path)) for path in zip(*record.tuning.branches, strict=True)]
    fields = (record.fit.classes, paths, coverage.rows, coverage.text(), sizes)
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


def telling_traits(record: Record, traits: TraitTable, y: np.ndarray) -> Traits:
    values = traits.marks()
    alone = {
        name: right_alone(values[name], y, bool(reading.categories))
        for name, reading in traits.readings.items()
    }
    names = sorted(alone, key=lambda name: -alone[name])[:MOST_TRAITS]
    wrong = None
    if len(in_use := record.fit.traits) > 1:
        wrong = errors_without(record, map(in_use.index, names))
    measured = values[names].notna().mean().tolist()
    by_none = np.bincount(y).max() / len(y)
    return Traits(names, [alone[name] for name in names], by_none, measured, wrong)


def usual_values(
    record: Record, traits: TraitTable, names: list[Any], y: np.ndarray
) -> dict[Any, list[str]]:
    """For each class and trait: the median, and the range of the middle 80%.

    Of categories, it gives the commonest with their shares.
    """

    def text(name: Any, rows: np.ndarray) -> str:
        if traits.readings[name].categories:
            shares = traits.shares(name, rows).iloc[:MOST_CATEGORIES].items()
            return ", ".join(f"{one} {share:.0%}" for one, share in shares) or "not recorded"
        if not (found := traits.quantiles(name, [0.1, 0.5, 0.9], rows)):
            return "not measured"
        if all(isinstance(x, float) for x in found):  # beside a limit, rounding could cross it
            found = [float(f"{x:.{3 + (abs(x) >= 1000)}g}") for x in found]
        low, middle, high = (f"{x:g}" if isinstance(x, float) else str(x) for x in found)
        return middle if low == high else f"{middle} ({low} to {high})"

    by_class = pd.Series(y).groupby(y).indices
    return {
        record.fit.classes[c]: [text(name, rows) for name in names] for c, rows in by_class.items()
    }
