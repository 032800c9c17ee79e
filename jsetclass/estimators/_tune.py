"""From a fit and settings to a record. It never samples."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats

from jsetclass import metrics, tuning
from jsetclass._choices import COVERAGE
from jsetclass._class_trees import ClassTree, branches_of, ratios_of
from jsetclass._groups import design_effect
from jsetclass.estimators._cross_fitting import (
    ENOUGH_FOR_A_MINIMUM,
    ENOUGH_FOR_A_SMOOTH_FIT,
    cross_fitted,
    fold_proba,
    folds_for,
    weighing_for,
)
from jsetclass.estimators._hidden_traits import widened
from jsetclass.estimators._records import Costs, Evidence, Fit, Record, Tuning, Weighing, weighted
from jsetclass.estimators._settings import Settings
from jsetclass.metrics._weights import row_weights
from jsetclass.tuning._cross_fitting import Folded, missed_at
from jsetclass.tuning._intervals import Intervals
from jsetclass.tuning._regression import regress
from jsetclass.tuning._rule import plain


def tune(fit: Fit, settings: Settings, calibration: Evidence | None) -> Record:
    """Choose the costs on the ``calibration`` rows if there are any, and otherwise on the folds."""
    weighing = weighing_for(fit, settings.class_prior, settings.temperature)
    branches = branches_of(settings.blocks, settings.eps, fit.classes)
    tuned = Tuning(
        blocks=branches[0],
        tree=ClassTree(branches, ratios_of(settings.eps)) if len(branches) > 1 else None,
        adaptive=settings.adaptive,
        weighing=weighing,
        class_weights=settings.class_weights(
            settings.weights, fit.classes, (calibration or fit.folds).y
        ),
        rule=settings.checked_rule(fit.folds.cost_design is not None),
        costs=Costs(settings.fixed_reward),
        calibration=calibration,
        loo_proba=fold_proba(fit.folds, weighing),
    )
    record = Record(fit, settings, tuned)
    if settings.fixed_reward is None:
        if fit.folds.cost_design is not None:
            record = _with_cost_regression(record, fit.folds.cost_design)
        record = _with_rate_of_sets(with_costs(record))
    return record


def for_population(record: Record, weighing: Weighing, shares: Float[np.ndarray, "N"]) -> Record:
    """The record with b chosen again, for new rows whose classes have these ``shares``.

    The tuning rows get their probabilities by ``weighing``, and each class's rows together weigh
    its share. The temperature and the costs' regression stay as they are.
    """
    tuned = record.tuning
    loo_proba = tuned.loo_proba if tuned.calibration else fold_proba(record.fit.folds, weighing)
    record = _with(record, weighing=weighing, class_weights=shares, loo_proba=loo_proba)
    if tuned.costs.choice is None:
        return record
    return _with_choice(record)


def _with(record: Record, **changes: Any) -> Record:
    return replace(record, tuning=replace(record.tuning, **changes))


def _with_rate_of_sets(record: Record) -> Record:
    """The choice's rate is that of the sets as they are returned: widened, or empty."""
    tuned, settings = record.tuning, record.settings
    changes = (settings.close_call, settings.outlier_level, tuned.by_own_floor)
    is_plain = settings.may_be_empty and all(change is None for change in changes)
    if is_plain or tuned.costs.choice is None:
        return record
    rows = record.tuning_rows()
    sets = record.tuning_sets()
    rates = metrics.non_reward_rates(sets, rows.y, tuned.block_numbers, tuned.class_weights)
    rate = round(float(rates[metrics.CRITERIA.index(tuned.rule.criterion)]), 15)
    choice = tuned.costs.choice._replace(non_reward=rate)
    return _with(record, costs=tuned.costs._replace(choice=choice))


def _thresholds_of_folds(record: Record) -> Float[np.ndarray, "n"]:
    return _intervals(record, record.fit.folds._replace(values=record.tuning.loo_proba)).high


def _without_slack(record: Record, choice: tuning.Choice) -> tuning.Choice:
    """No b above the regression's own, if some covariates' rows are too easy to miss so often.

    Their fitted cost lies beyond all finite thresholds. What they leave of delta would otherwise
    fall on the harder rows.
    """
    costs, design = record.tuning.costs, record.fit.folds.cost_design
    if costs.regression is None or design is None:
        return choice
    thresholds = _thresholds_of_folds(record)
    finite = thresholds[np.isfinite(thresholds)]
    if len(finite) in (0, len(design)) or costs.regression.cost(design).max() <= finite.max():
        return choice
    b, *plateau = (np.minimum(own, costs.unit) for own in (choice.b, *choice.plateau))
    rule = record.tuning.rule
    return plain(tuning.Choice(rule.eps * b, b, choice.non_reward, tuple(plateau), False), rule)


def _with_cost_regression(record: Record, design: Float[np.ndarray, "n k"]) -> Record:
    """It is learnt from the folds alone, so that held-out rows set one number only."""
    folds = record.fit.folds
    settings = record.settings
    rule = record.tuning.rule
    thresholds = _thresholds_of_folds(record)
    weights = settings.class_weights(settings.weights, record.fit.classes, folds.y)
    weight = row_weights(weights, folds.y, len(weights))

    def regression_on(rows: Bool[np.ndarray, "n"] | bool) -> tuning.CostRegression:
        return regress(thresholds, design, weight * rows, rule.delta, settings.link)

    regression = regression_on(True)
    unit = float(np.median(regression.cost(design)))
    enough = ENOUGH_FOR_A_SMOOTH_FIT * design.shape[1]
    scale = cross_fitted(folds, enough, lambda others: regression_on(others).cost(design) / unit)
    return _with(record, costs=Costs(None, None, regression, unit), fold_scale=scale)


def _intervals(record: Record, rows: Evidence) -> Intervals:
    """Of each tuning row's own cost."""
    return record.tuning.ray.intervals(rows.values, rows.y, record.tuning.rule.criterion)


def _design_effect(record: Record, rows: Evidence) -> float:
    """How many tuning rows are worth one independent row."""
    effect = 1 if record.tuning.calibration else record.fit.source.overlap(len(rows.y))
    if rows.groups is None:
        return float(effect)
    thresholds = _intervals(record, rows).over(record.tuning_scale()).high
    return effect * design_effect(stats.rankdata(thresholds), rows.groups)


def _with_choice(record: Record) -> Record:
    rows, tuned = record.tuning_rows(), record.tuning
    rule = tuned.rule._replace(design_effect=_design_effect(record, rows))
    choice = tuned.choose(rows.values, rows.y, record.tuning_scale(), rule, tuned.class_weights)
    choice = _without_slack(record, choice)
    costs = tuned.costs._replace(reward=tuned.ray.reward_at(choice.b), choice=choice)
    return _with(record, rule=rule, costs=costs)


def with_costs(record: Record) -> Record:
    """Choose b; then find the b that each tuning row would meet as a new row, and the rate."""
    record = _with_choice(record)
    rows, tuned, scale = record.tuning_rows(), record.tuning, record.tuning_scale()
    weights, rule, costs, choice = tuned.class_weights, tuned.rule, tuned.costs, tuned.costs.choice
    assert choice is not None
    intervals = cache(partial(_intervals, record, rows))

    def folded(enough: int) -> Folded | None:
        if (fold := folds_for(rows, enough)) is None:
            return None
        return Folded(intervals().over(scale), rows.y, tuned.block_numbers, weights, fold)

    has_floor = rule.class_delta is not None and np.ndim(choice.b)
    folds = folded(ENOUGH_FOR_A_SMOOTH_FIT * len(weights)) if has_floor else None
    by_own_floor = folds and folds.covered_by_own_floor(weighted(rule), tuned.possible)
    record = _with(record, by_own_floor=by_own_floor)
    b = choice.b * scale if np.ndim(scale) else None
    if rule.criterion not in COVERAGE:
        folds = folded(ENOUGH_FOR_A_MINIMUM)
        b = folds and folds.minimising_b(rule)
    b = widened(record, b, scale, rows.missing, for_a_rate=True)
    if b is not None:
        rate = missed_at(b, intervals(), rows.y, weights)
        record = _with(record, costs=costs._replace(choice=choice._replace(non_reward=rate)))
    if record.tuning.calibration is None:
        return _with(record, fold_b=b)
    scale = record.fold_scale()
    fold_b = choice.b * scale if np.ndim(scale) else None
    fold_b = widened(record, fold_b, scale, record.fit.folds.missing, for_a_rate=True)
    return _with(record, held_b=b, fold_b=fold_b)
