"""The warnings that follow from an outcome. Each check gives a text, or ``None`` if all is well."""

from dataclasses import replace

import numpy as np

from jsetclass import metrics
from jsetclass._checks import listed
from jsetclass._choices import COVERAGE
from jsetclass._wording import setting
from jsetclass.estimators._records import Record
from jsetclass.estimators.diagnostics._monte_carlo_error import fold_warning
from jsetclass.estimators.diagnostics._outcome import (
    Outcome,
    coverage_by_level,
    heaviest_row,
    lone_classes,
    outcome_of,
    rates_under_prior,
    row_counts,
)
from jsetclass.metrics._weights import weight_of_a_row
from jsetclass.tuning._allowance import too_few_rows, too_heavy

# Sets that hold this share of the wrong classes say next to nothing.
NEARLY_ALL = 0.9


def _classes_of_one_row(record: Record, outcome: Outcome) -> str | None:
    lone, share = lone_classes(record, outcome)
    if share <= record.tuning.rule.delta:
        return None
    if not outcome.has_rates:
        return (
            f"no rate can be estimated: {len(lone)} of the {len(outcome.blocks)} classes have a "
            "single row, and nothing is left of such a class when its row is left out. New rows "
            "may be missed far more often than delta; add a second row of each class, or "
            "calibrate on held-out rows"
        )
    return (
        f"the class {listed(lone)} has a single row, so no rate can be estimated for it. Such "
        f"classes make {share:.0%} of the rates, and their new rows may be missed far more often; "
        "add a second row of each, or calibrate on held-out rows"
    )


def with_set_warnings(record: Record) -> Record:
    outcome = outcome_of(record)
    too_few = _classes_of_one_group(record, outcome) or _too_few_rows(record, outcome)
    found = (
        _fitted_rows(record),
        _classes_of_one_row(record, outcome),
        too_few or _too_heavy(record, outcome) or _all_full(record, outcome),
        _absent_class(record, outcome),
        _other_population(record, outcome),
        _neglected_level(record, outcome),
        fold_warning(record),
    )
    warnings = tuple(text for text in found if text)
    return replace(record, tuning=replace(record.tuning, warnings=warnings))


def _has_target(record: Record) -> bool:
    tuned = record.tuning
    return tuned.costs.choice is not None and tuned.rule.criterion in COVERAGE


def _fitted_rows(record: Record) -> str | None:
    if not (record.tuning.calibration and record.tuning.calibration.fitted):
        return None
    return (
        "calibrate was given rows that the model was fitted on, so the rates are too low and no "
        "guarantee holds; calibrate on rows that fit has not seen, or only fit"
    )


def _too_few_rows(record: Record, outcome: Outcome) -> str | None:
    if not _has_target(record):
        return None
    own = record.tuning.possible
    return too_few_rows(record.tuning.rule, row_counts(outcome)[own], record.fit.classes[own])


def _absent_class(record: Record, outcome: Outcome) -> str | None:
    absent = record.fit.classes[record.tuning.possible & (row_counts(outcome) == 0)]
    tuned = record.tuning
    if not absent.size or tuned.costs.choice is None or tuned.rule.guarantee == "per_class":
        return None
    return (
        f"the class {listed(absent)} has no rows to tune on, so the rates say nothing about it; "
        f"add rows of it, or use {setting(guarantee='per_class')} to keep it in every set"
    )


def _too_heavy(record: Record, outcome: Outcome) -> str | None:
    rule, counts = record.tuning.rule, row_counts(outcome)
    if not _has_target(record) or rule.is_by_class:
        return None
    weight = np.asarray(weight_of_a_row(outcome.weights, counts))
    if not (heavy := too_heavy(rule, weight)).any():
        return None
    c, w = heaviest_row(record, outcome)
    cause, remedy = f"{len(outcome.y)} rows are too few", "add rows"
    if w > 1.001 * rule.design_effect / len(outcome.y):
        cause = (
            f"the weights leave too few rows (the class {listed(record.fit.classes[[c]])} has "
            f"{counts[c]}, and {outcome.weights[c]:.0%} of the weight)"
        )
        remedy = f"add rows of it, use {setting(weights='observation')}"
    elif outcome.groups is not None:
        cause, remedy = "there are too few groups", "add groups"
    effect = "new rows may miss far more often than these"
    if rule.guarantee:
        effect = f"the class {listed(record.fit.classes[heavy])} is in every set"
    return (
        f"{cause} to promise {setting(delta=rule.delta)}, so {effect}; {remedy}, or raise delta "
        f"to {np.ceil(100 * w / (1 + w)) / 100:g}"
    )


def _other_population(record: Record, outcome: Outcome) -> str | None:
    """The paper keeps the prior and the weights apart, and a user may expect otherwise."""
    rule = record.tuning.rule
    rates = rates_under_prior(record, outcome)
    r = metrics.CRITERIA.index(rule.criterion)
    if rates is None or not _has_target(record) or rates.low[r] <= rule.delta:
        return None
    return (
        "the rates count the classes by their weights, and not by class_prior. Among rows with "
        f"the prior's shares, these sets miss {rates.text()[r]}. To miss only delta of those, "
        f"give {setting('class_prior')} with each prediction, which chooses b for that population"
    )


def _neglected_level(record: Record, outcome: Outcome) -> str | None:
    """A level that varies more is harder, so one b for all misses it more often."""
    columns = record.fit.columns
    rule = record.tuning.rule
    if not columns.levels or not _has_target(record) or rule.criterion != "covered":
        return None
    (position,) = columns.covariance_by.columns
    coverage = coverage_by_level(outcome, len(columns.levels))
    poor = np.flatnonzero(coverage.high < 1 - rule.delta)
    if not poor.size or position in columns.cost_covariates.columns:
        return None
    named = [f"{listed([columns.levels[level]])} ({coverage.rate[level]:.0%})" for level in poor]
    return (
        f"the target of {100 * (1 - rule.delta):g}% is an average, and the level "
        f"{', '.join(named[:5])} is covered below it; to give each level a cost of its own, fit "
        f"with {setting(cost_covariates=columns.name(position))} too"
    )


def _how_full(record: Record, outcome: Outcome) -> str | None:
    """The opening of a warning, if the sets hold nearly every class."""
    others = record.tuning.possible.sum() - 1
    sizes = outcome.sets.sum(axis=1)
    extra = np.mean(sizes[sizes > 0] - 1) if sizes.any() else 0
    if not others or extra < NEARLY_ALL * others:
        return None
    if extra == others:
        return "every set holds every class, so the sets say nothing"
    return f"a set holds {extra + 1:.4g} of the {others + 1} classes, which says next to nothing"


def _classes_of_one_group(record: Record, outcome: Outcome) -> str | None:
    if outcome.groups is None or record.tuning.calibration or not _has_target(record):
        return None
    if not (opening := _how_full(record, outcome)):
        return None
    pairs = np.unique(np.column_stack([outcome.y, outcome.groups]), axis=0)
    lone = np.bincount(pairs[:, 0], minlength=len(outcome.blocks)) == 1
    if not lone.any():
        return None
    return (
        f"{opening}: the class {listed(record.fit.classes[lone])} has a single group, and cannot "
        f"be known once that is left out. Such classes make {outcome.weights[lone].sum():.0%} of "
        "the rates; add a second group of each, or leave them out"
    )


def _all_full(record: Record, outcome: Outcome) -> str | None:
    if not (opening := _how_full(record, outcome)):
        return None
    if record.tuning.costs.choice is None:
        return f"{opening}; raise the reward's costs, or use {setting(reward=None)} to tune them"
    # The kernels take less than this for zero.
    ruled_out = np.mean(outcome.proba[np.arange(len(outcome.y)), outcome.y] < 1e-37)
    if not ruled_out:
        return f"{opening}: the probabilities do not tell the classes apart; add traits that do"
    remedy = f"use {setting(temperature='auto')}"
    if not record.fit.source.gives_likelihoods:
        remedy = "wrap the classifier in sklearn.calibration.CalibratedClassifierCV"
    return (
        f"{opening}: {ruled_out:.1%} of rows give their true class probability 0, and only b = 0 "
        f"covers those; {remedy}, or raise delta above that share"
    )
