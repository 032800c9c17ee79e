"""Columns that show rows to be readings of one animal or sample, where no groups were given.

A row that is left out beside its replicates is no new row. Such a column repeats its values, and
keeps each to one class, whatever its name. A quick trial then tells what the rate would be.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jsetclass import metrics, models
from jsetclass.estimators._cross_fitting import weighed_without
from jsetclass.estimators._records import ModelSource, Record

# A column repeats if it has no more values than this share of its rows.
REPEATING = 0.8
# A mislabelled reading must not hide a column. So rows may differ from their value's usual class,
# at this share of the rate at which all rows differ from the commonest one.
STRAY = 0.05
MOST_TRIED = 4
# The trial is rougher than the fit, so a rate must be this many times as high, and this much more.
TIMES_HIGHER = 1.5
MUCH_MORE = 0.02


def replicate_groups(values: Any, y: Int[np.ndarray, "n"]) -> Int[np.ndarray, "n"] | None:
    """The groups that a column gives, if it repeats and is nested in the classes."""
    value, distinct = pd.factorize(values)
    named = value >= 0
    if not len(np.unique(y[named])) < len(distinct) <= REPEATING * named.sum():
        return None
    sizes = pd.DataFrame({"value": value, "y": y})[named].value_counts()
    strays = named.sum() - sizes.groupby("value").max().sum()
    if strays > STRAY * (named.sum() - np.bincount(y[named]).max()):
        return None
    return groups_of(values)


def groups_of(values: Any) -> Int[np.ndarray, "n"]:
    """A row with no value is a group of its own."""
    value, distinct = pd.factorize(values)
    return np.where(value >= 0, value, len(distinct) + np.cumsum(value < 0) - 1)


def candidates_in(X: Any, y: Int[np.ndarray, "n"]) -> dict[str, tuple[np.ndarray, str]]:
    """What may name the replicates in a frame: its index, or a column whose values come in runs.

    The columns are traits, which can be nested in the classes merely by telling them apart.
    """
    if not isinstance(X, pd.DataFrame) or len(X) != len(y):
        return {}
    found = {}
    if not X.index.is_unique and (groups := replicate_groups(X.index, y)) is not None:
        found["the index of X"] = groups, "fit with groups=X.index"
    for name, column in X.select_dtypes("number").items():
        values = column.to_numpy(float, na_value=np.nan)
        runs = 1 + np.count_nonzero(values[1:] != values[:-1])
        is_in_runs = runs <= REPEATING * len(y) and runs == column.nunique()
        if is_in_runs and (groups := replicate_groups(values, y)) is not None:
            found[f"the column {name!r}"] = groups, "give it as the groups, and not as a trait"
    return found


def _trial(
    record: Record, groups: Int[np.ndarray, "n"]
) -> tuple[metrics.Rates, metrics.Rates] | None:
    """The kept rows' rates under the tuned costs: without their groups, and left out one by one.

    A class that is one group is passed over, since nothing would be left of it.
    """
    fit, tuned = record.fit, record.tuning
    kept, y = fit.folds.kept, fit.folds.y
    if kept is None or tuned.weighing is None or not isinstance(fit.source, ModelSource):
        return None
    rows, model = kept.index, fit.source.model
    own = (pd.Series(groups).groupby(y).nunique().to_numpy() > 1)[y[rows]]
    if not tuned.class_weights[y[rows][own]].any():
        return None
    trial = models.FewerTraits(model, kept.traits, kept.covariates, y[rows], groups[rows])
    log_f = trial.log_f(np.zeros(len(model.traits), bool))
    b = record.fold_b()

    def rates(proba: np.ndarray) -> metrics.Rates:
        sets = record.decide(proba, None if b is None else b[rows])
        return metrics.non_reward_intervals(
            sets[own],
            y[rows][own],
            weights=tuned.class_weights,
            groups=groups[rows][own],
            cross_validated=True,
        )

    together = weighed_without(fit.folds._replace(groups=groups), rows, log_f, tuned.weighing)
    return rates(together), rates(tuned.loo_proba[rows])


class Finding(NamedTuple):
    text: str
    matters: bool


def finding_on(record: Record, what: str, groups: Int[np.ndarray, "n"], remedy: str) -> Finding:
    """What to say of the column ``what``. The ``remedy`` tells how to give it as the groups."""
    opening = f"{what} puts the {len(groups):,} rows in {groups.max() + 1:,} groups"
    advice = f"If a group is one animal or sample, {remedy}"
    risk = ", or new ones may be missed far more often than reported"
    if (trial := _trial(record, groups)) is None:
        return Finding(f"{opening}. {advice}{risk}", matters=True)
    together, alone = trial
    r = metrics.CRITERIA.index("covered")
    result = (
        f"Left out by group, {together.text()[r]} of rows lost their true class in a quick trial "
        f"at delta={record.tuning.rule.delta:g}, against {alone.rate[r]:.1%} left out one by one"
    )
    matters = bool(together.rate[r] > TIMES_HIGHER * alone.rate[r] + MUCH_MORE)
    return Finding(f"{opening}. {result}. {advice}{risk * matters}", matters)


def with_replicate_warnings(
    record: Record, candidates: dict[str, tuple[np.ndarray, str]]
) -> tuple[Record, list[str]]:
    """Try some of these: name -> groups and remedy. The first that matters becomes a warning.

    The others are returned as notes. The finest groups come first, since they are the likeliest to
    be replicates.
    """
    finest = sorted(candidates, key=lambda what: -candidates[what][0].max())
    found = [finding_on(record, what, *candidates[what]) for what in finest[:MOST_TRIED]]
    warnings = tuple(text for text, matters in found if matters)[:1]
    notes = [text for text, _ in found if text not in warnings]
    if untried := finest[MOST_TRIED:]:
        notes.append(f"not tried as groups, though they repeat too: {', '.join(untried)}")
    if warnings:
        record = replace(record, fit=record.fit.with_notes(warnings=record.fit.warnings + warnings))
    return record, notes
