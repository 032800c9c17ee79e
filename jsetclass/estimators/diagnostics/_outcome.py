"""How the sets do on the rows that tuned them, and the warnings that follow from it.

Each check gives a text, or ``None`` if all is well.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jsetclass import metrics, tuning
from jsetclass._checks import listed
from jsetclass._groups import Groups
from jsetclass.estimators._records import ModelSource, Record, never_empty
from jsetclass.estimators.diagnostics._monte_carlo_error import fold_warning

# A class is far below the target if it misses this much more than delta, and beyond chance misses
# a third of that more.
FAR_BELOW = 0.15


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
        """Each row is posed as one of a class that is its level, and covered as it is in truth."""
        covered = self.sets[np.arange(len(self.y)), self.y]
        sets = np.broadcast_to(covered[:, None], (len(covered), n_levels))
        return self._replace(sets=sets, y=np.asarray(self.level, int)).coverage()


def outcome_of(record: Record) -> Outcome:
    """The rows of a class that the prior rules out are no part of it."""
    rows = record.tuning_rows()
    sets = record.decide(rows.values, record.tuning_b())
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
    weight = metrics.weight_of_a_row(
        outcome.weights, metrics.class_counts(outcome.y, len(outcome.blocks))
    )
    return int(weight.argmax()), float(weight.max() * record.tuning.rule.design_effect)


def _lone_classes(record: Record, outcome: Outcome) -> tuple[np.ndarray, float]:
    """The classes of one row, and their share of a cross-validated rate.

    When that row is left out its class is empty, which is not the class that new rows meet.
    """
    if not isinstance(record.fit.source, ModelSource) or record.tuning.calibration:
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
    too_few = _too_few_rows(record, outcome)
    found = (
        _fitted_rows(record),
        _classes_of_one_row(record, outcome),
        too_few or _all_full(record, outcome),
        _absent_class(record, outcome),
        _too_heavy(record, outcome),
        _other_population(record, outcome),
        _neglected_class(record, outcome),
        _neglected_level(record, outcome),
        _well_separated(record, outcome) or _worse_than_a_guess(record, outcome),
        fold_warning(record),
    )
    warnings = tuple(text for text in found if text)
    return replace(record, tuning=replace(record.tuning, warnings=warnings))


def _has_target(record: Record) -> bool:
    tuned = record.tuning
    return tuned.costs.choice is not None and tuned.rule.criterion in tuning.COVERAGE


def _counts(outcome: Outcome) -> np.ndarray:
    return np.bincount(outcome.y, minlength=len(outcome.blocks))


def _missed(sets: Bool[np.ndarray, "n N"], outcome: Outcome) -> Bool[np.ndarray, "n"]:
    return ~sets[np.arange(len(sets)), outcome.y]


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
    return tuning.too_few_rows(record.tuning.rule, _counts(outcome)[own], record.fit.classes[own])


def _absent_class(record: Record, outcome: Outcome) -> str | None:
    absent = record.fit.classes[record.tuning.possible & (_counts(outcome) == 0)]
    tuned = record.tuning
    if not absent.size or tuned.costs.choice is None or tuned.rule.guarantee == "per_class":
        return None
    return (
        f"the class {listed(absent)} has no rows to tune on, so the rates say nothing about it; "
        "add rows of it, or use guarantee='per_class' to keep it in every set"
    )


def _too_heavy(record: Record, outcome: Outcome) -> str | None:
    """A new row that weighs w is missed for w / (1 + w) of the rate, even if no tuning row is."""
    rule = record.tuning.rule
    c, w = heaviest_row(record, outcome)
    if not _has_target(record) or rule.guarantee or w / (1 + w) <= rule.delta + 1e-9:
        return None
    least = np.ceil(100 * w / (1 + w)) / 100
    cause = f"{len(outcome.y)} rows are too few"
    remedy = "add rows"
    if w > 1.001 * rule.design_effect / len(outcome.y):
        cause = (
            f"the weights leave too few rows (the class {listed(record.fit.classes[[c]])} has "
            f"{_counts(outcome)[c]}, and {outcome.weights[c]:.0%} of the weight)"
        )
        remedy = "use weights='observation' or guarantee='per_class'"
    elif outcome.groups is not None:
        cause = "there are too few groups"
        remedy = "add groups"
    return (
        f"{cause} to promise delta={rule.delta:g}, so new rows may miss far more often than these; "
        f"{remedy}, or raise delta to {least:g}"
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
        f"the prior's shares, these sets miss {rates.text()[r]}. To miss only delta of those, give "
        "class_prior with each prediction, which chooses b for that population"
    )


def _neglected_class(record: Record, outcome: Outcome) -> str | None:
    rule = record.tuning.rule
    if not _has_target(record) or rule.guarantee == "per_class":
        return None
    y = outcome.y
    missed = _missed(outcome.sets, outcome)
    if rule.criterion == "block_covered":
        missed = ~np.asarray(metrics.binary_rewards(outcome.sets, y, outcome.blocks)[3])
    n_classes = len(outcome.blocks)
    share = np.bincount(y, missed, n_classes) / np.maximum(_counts(outcome), 1)
    n = metrics.effective_rows(np.ones(len(y)), y, n_classes, outcome.groups)
    n = np.maximum(n, _counts(outcome) / rule.design_effect)
    tolerable = min(rule.delta + FAR_BELOW / 3, 1)
    by_chance = special.betainc(np.maximum(n * share, 1e-9), n * (1 - share) + 1, tolerable)
    poor = np.flatnonzero((share > rule.delta + FAR_BELOW) & (by_chance < 0.05 / n_classes))
    if not poor.size:
        return None
    poor = poor[np.argsort(-share[poor], kind="stable")]
    named = [f"{listed(record.fit.classes[[c]])} ({1 - share[c]:.0%})" for c in poor[:5]]
    more = f" and {len(poor) - 5} more" if len(poor) > 5 else ""
    return (
        f"the target of {100 * (1 - rule.delta):g}% is an average, and the class "
        f"{', '.join(named)}{more} is covered far below it; use guarantee='per_class' to cover "
        "each class, with larger sets"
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
        f"with cost_covariates={columns.name(position)!r} too"
    )


def _all_full(record: Record, outcome: Outcome) -> str | None:
    possible = record.tuning.possible
    if possible.sum() == 1 or not (outcome.sets == possible).all():
        return None
    opening = "every set holds every class, so the sets say nothing"
    if record.tuning.costs.choice is None:
        return f"{opening}; raise the reward's costs, or use reward=None to tune them"
    # The kernels take less than this for zero.
    ruled_out = np.mean(outcome.proba[np.arange(len(outcome.y)), outcome.y] < 1e-37)
    if not ruled_out:
        return f"{opening}: the probabilities do not tell the classes apart; add traits that do"
    remedy = "use temperature='auto'"
    if not isinstance(record.fit.source, ModelSource):
        remedy = "wrap the classifier in sklearn.calibration.CalibratedClassifierCV"
    return (
        f"{opening}: {ruled_out:.1%} of rows give their true class probability 0, and only b = 0 "
        f"covers those; {remedy}, or raise delta above that share"
    )


def _well_separated(record: Record, outcome: Outcome) -> str | None:
    choice = record.tuning.costs.choice
    empty = ~outcome.sets.any(axis=1)
    if choice is None or not _has_target(record) or not empty.any():
        return None
    right = outcome.proba[empty].argmax(axis=1) == outcome.y[empty]
    if empty.sum() < _missed(outcome.sets, outcome).sum() / 3 or right.mean() <= 0.5:
        return None
    return (
        f"the classes are so well separated that the rule takes a large b ({span(choice.b)}) and "
        f"spends delta on empty sets: {empty.mean():.1%} of rows get none"
        f"{_beside_a_guess(record, outcome, ', so ')}. Use allow_empty=False to give them their "
        "most probable class, or lower delta"
    )


def _row_weight(record: Record, outcome: Outcome) -> Float[np.ndarray, "n"]:
    """A guarantee for each class is meant to cost the common classes something."""
    by_class = record.tuning.rule.guarantee == "per_class"
    weights = np.ones(len(outcome.blocks)) if by_class else outcome.weights
    return np.asarray(metrics.row_weights(weights, outcome.y, len(weights)))


def _beside_a_guess(record: Record, outcome: Outcome, opening: str = "") -> str:
    """The comparison in words, if the sets clearly lose it."""
    weight = _row_weight(record, outcome)
    missed = _missed(outcome.sets, outcome)
    wrong = outcome.proba.argmax(axis=1) != outcome.y
    if missed.sum() < wrong.sum() + 2 or weight[missed].sum() <= 1.25 * weight[wrong].sum():
        return ""
    return (
        f"{opening}the sets do worse than one forced guess: they miss the true class in "
        f"{weight[missed].sum():.1%} of rows, and it would in {weight[wrong].sum():.1%}"
    )


def _worse_than_a_guess(record: Record, outcome: Outcome) -> str | None:
    if not (comparison := _beside_a_guess(record, outcome)):
        return None
    remedy = "lower delta below that" if _has_target(record) else "use criterion='covered'"
    if record.tuning.costs.choice is None:
        remedy = "lower the reward's costs, or use reward=None to tune them"
    filled = outcome._replace(sets=never_empty(outcome.sets, outcome.proba))
    return f"{comparison}; {remedy if _beside_a_guess(record, filled) else 'use allow_empty=False'}"
