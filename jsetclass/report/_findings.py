"""What the report tells of the classes, the traits and the rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jsetclass import models
from jsetclass.estimators import (
    ModelSource,
    Outcome,
    Record,
    errors_without,
    outcomes_by_delta,
)
from jsetclass.report._traits import TraitTable

DELTAS = (0.01, 0.02, 0.05, 0.1, 0.2)
MOST_PAIRS = 8
MOST_TRAITS = 12
MOST_ROWS = 15
MOST_CATEGORIES = 3
# A row is worth a second look if its own class is this improbable.
IMPROBABLE = 0.02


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


class Pair(NamedTuple):
    """Of a class's ``rows``, so many had the ``other`` as their best guess, or in their set."""

    name: Any
    other: Any
    rows: int
    mistaken: int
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
            found.append(Pair(classes[c], classes[other], len(own), mistaken[other], kept[other]))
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


def _separation(values: pd.DataFrame, y: np.ndarray) -> pd.Series:
    """The share of each trait's variance, in ranks, that lies between classes, beyond chance."""
    ranks = values.rank(pct=True)
    groups = ranks.groupby(y)
    freedom = (groups.count() - 1).clip(lower=0).sum()
    within = ((ranks - groups.transform("mean")) ** 2).sum() / freedom
    # The variance of equal ranks is rounding, of which any share could seem to lie between classes.
    return (1 - within / ranks.var()).where(ranks.nunique() > 1).fillna(0).clip(0, 1)


def _separation_of_categories(codes: pd.Series, y: np.ndarray) -> float:
    """The same, with the chance that two rows differ in place of the variance."""
    counts = pd.crosstab(y, codes.to_numpy()).to_numpy()

    def variance(counts: np.ndarray) -> float:
        sizes = counts.sum(axis=1)
        return np.sum(sizes - np.sum(counts**2, axis=1) / sizes) / max(np.sum(sizes - 1), 1)

    total = variance(counts.sum(axis=0, keepdims=True))
    return float(np.clip(1 - variance(counts) / total, 0, 1)) if total else 0.0


class Traits(NamedTuple):
    """The most telling. ``wrong`` is a forced guess's errors with all traits, and without each."""

    names: list[Any]
    alone: list[float]
    measured: list[float]
    wrong: np.ndarray | None


def telling_traits(record: Record, traits: TraitTable, y: np.ndarray) -> Traits:
    values = traits.marks()
    alone = _separation(values, y)
    for name in [name for name, reading in traits.readings.items() if reading.categories]:
        alone.loc[name] = _separation_of_categories(values[name], y)
    alone = alone.sort_values(ascending=False, kind="stable").iloc[:MOST_TRAITS]
    names = alone.index.tolist()
    source = record.fit.source
    wrong = None
    if isinstance(source, ModelSource) and len(in_use := source.traits(record.fit.columns)) > 1:
        wrong = errors_without(record, map(in_use.index, names))
    return Traits(names, alone.tolist(), values[names].notna().mean().tolist(), wrong)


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


def rows_to_check(
    record: Record, X: Any, values: pd.DataFrame | None, names: Sequence[Any]
) -> tuple[list[tuple[Any, Any, str]], int]:
    """Fitted rows with a wild value or an improbable label; and how many there are in all.

    ``values`` are the numbers in X, and its index holds their numbers among the fitted rows.
    """
    classes = record.fit.classes
    y = record.fit.folds.y
    proba = record.tuning.loo_proba
    reasons: dict[int, list[str]] = {}
    source = record.fit.source
    if values is not None:
        values = values.dropna(axis=1, how="all")
    if (
        values is not None
        and values.size
        and record.fit.folds.kept
        and isinstance(source, ModelSource)
    ):
        columns = record.fit.columns
        covariates = columns.encoded_covariates(columns.frame(X))
        strata = source.model.strata(covariates, y[values.index])
        wild = models.entry_errors(values.to_numpy(), strata, covariates)
        for i, j in np.argwhere(wild):
            text = f"{values.columns[j]} is {values.iat[i, j]:g}, far from its class"
            reasons.setdefault(int(values.index[i]), []).append(text)
    own = proba[np.arange(len(y)), y]
    # A class of one or two rows is improbable without them, through no fault of theirs.
    can_tell = ((np.bincount(y) > 2) & record.tuning.possible)[y]
    odd = np.flatnonzero((own < IMPROBABLE) & (proba.max(axis=1) > 0.5) & can_tell)
    for row in odd[np.argsort(own[odd])].tolist():
        text = f"it looks like {classes[proba[row].argmax()]} ({proba[row].max():.0%})"
        reasons.setdefault(row, []).append(text)
    shown = list(reasons.items())[:MOST_ROWS]
    return [(names[row], classes[y[row]], "; ".join(why[-3:])) for row, why in shown], len(reasons)
