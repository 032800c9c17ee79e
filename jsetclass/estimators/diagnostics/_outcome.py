"""How the sets do on the rows that tuned them, and the warnings that follow from it.

Each check gives a text, or ``None`` if all is well.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import metrics
from jsetclass._checks import listed
from jsetclass._groups import Groups
from jsetclass._wording import setting
from jsetclass.estimators._records import Record
from jsetclass.estimators.diagnostics._monte_carlo_error import fold_warning
from jsetclass.metrics._weights import class_counts, weight_of_a_row
from jsetclass.tuning._allowance import too_few_rows, too_heavy
from jsetclass.tuning._rule import COVERAGE

# Sets that hold this share of the wrong classes say next to nothing.
NEARLY_ALL = 0.9


class Outcome(NamedTuple):
    proba: Float[np.ndarray, "n N"]
    y: Int[np.ndarray, "n"]
    sets: Bool[np.ndarray, "n N"]
    blocks: Int[np.ndarray, "N"]
    weights: Float[np.ndarray, "N"]
    groups: Groups
    cross_validated: bool
    level: Int[np.ndarray, "n"] | None = None  # of ``covariance_by``

    def rates(self) -> metrics.Rates:
        return metrics.non_reward_intervals(
            self.sets,
            self.y,
            self.blocks,
            self.weights,
            groups=self.groups,
            cross_validated=self.cross_validated,
        )

    def coverage(self) -> metrics.Rates:
        """By class."""
        return metrics.coverage_by_class(
            self.sets, self.y, groups=self.groups, cross_validated=self.cross_validated
        )

    def coverage_by_level(self, n_levels: int) -> metrics.Rates:
        """By level, as if the levels were the classes."""
        covered = self.sets[np.arange(len(self.y)), self.y]
        sets = np.broadcast_to(covered[:, None], (len(covered), n_levels))
        return self._replace(sets=sets, y=np.asarray(self.level, int)).coverage()


def outcome_of(record: Record) -> Outcome:
    """The rows of a class that the prior rules out are no part of it."""
    rows = record.tuning_rows()
    sets = record.tuning_sets()
    tuned = record.tuning
    own = slice(None) if tuned.possible.all() else tuned.possible[rows.y]
    return Outcome(
        rows.values[own],
        rows.y[own],
        sets[own],
        tuned.block_numbers,
        tuned.class_weights,
        None if rows.groups is None else rows.groups[own],
        not record.held_out,
        None if rows.level is None else rows.level[own],
    )


def rates_under_prior(record: Record, outcome: Outcome) -> metrics.Rates | None:
    """The rates among rows with the shares of a given ``class_prior``, if the weights differ."""
    weighing = record.tuning.weighing
    if weighing is None or isinstance(record.settings.class_prior, str):
        return None
    if np.allclose(weighing.class_prior, outcome.weights, atol=1e-3):
        return None
    return outcome._replace(weights=weighing.class_prior).rates()


def span(values: Any) -> str:
    low = np.min(values)
    high = np.max(values)
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


def heaviest_row(record: Record, outcome: Outcome) -> tuple[int, float]:
    """The class whose rows weigh most, and the share of a rate that one independent row has."""
    weight = weight_of_a_row(outcome.weights, class_counts(outcome.y, len(outcome.blocks)))
    return int(weight.argmax()), float(weight.max() * record.tuning.rule.design_effect)


def _lone_classes(record: Record, outcome: Outcome) -> tuple[np.ndarray, float]:
    """The classes of one row, and their share of a cross-validated rate.

    When that row is left out its class is empty, which is not the class that new rows meet.
    """
    if not record.fit.source.gives_likelihoods or record.tuning.calibration:
        return record.fit.classes[:0], 0.0
    lone = _counts(outcome) == 1
    return record.fit.classes[lone], float(outcome.weights[lone].sum())


def why_no_rates(record: Record, outcome: Outcome) -> str | None:
    """Why the left-out rows say nothing of new ones, if that is so."""
    lone, share = _lone_classes(record, outcome)
    if share <= 0.5:
        return None
    return (
        f"no rate can be estimated: {len(lone)} of the {len(outcome.blocks)} classes have a single "
        "row, and nothing is left of such a class when its row is left out. New rows may be missed "
        "far more often than delta; add a second row of each class, or calibrate on held-out rows"
    )


def _classes_of_one_row(record: Record, outcome: Outcome) -> str | None:
    lone, share = _lone_classes(record, outcome)
    if share <= record.tuning.rule.delta:
        return None
    return why_no_rates(record, outcome) or (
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


def _counts(outcome: Outcome) -> np.ndarray:
    return np.bincount(outcome.y, minlength=len(outcome.blocks))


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
    return too_few_rows(record.tuning.rule, _counts(outcome)[own], record.fit.classes[own])


def _absent_class(record: Record, outcome: Outcome) -> str | None:
    absent = record.fit.classes[record.tuning.possible & (_counts(outcome) == 0)]
    tuned = record.tuning
    if not absent.size or tuned.costs.choice is None or tuned.rule.guarantee == "per_class":
        return None
    return (
        f"the class {listed(absent)} has no rows to tune on, so the rates say nothing about it; "
        f"add rows of it, or use {setting(guarantee='per_class')} to keep it in every set"
    )


def _too_heavy(record: Record, outcome: Outcome) -> str | None:
    rule, counts = record.tuning.rule, _counts(outcome)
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
    coverage = outcome.coverage_by_level(len(columns.levels))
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
