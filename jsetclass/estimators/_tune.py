"""From a fit and settings to a record. It never samples."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats

from jsetclass import metrics, tuning
from jsetclass._groups import Groups, design_effect
from jsetclass.estimators._cross_fitting import (
    ENOUGH_FOR_A_SMOOTH_FIT,
    covered_by_own_floor,
    cross_fitted,
    fold_proba,
    minimising_b,
    missed_at,
    weighing_for,
)
from jsetclass.estimators._hidden_traits import widened
from jsetclass.estimators._records import Costs, Evidence, Fit, Record, Tuning, Weighing, weighted
from jsetclass.estimators._settings import ClassTree, Settings, branches_of, ratios_of
from jsetclass.metrics._weights import row_weights
from jsetclass.tuning._chooser import Chooser
from jsetclass.tuning._intervals import Intervals
from jsetclass.tuning._regression import regress
from jsetclass.tuning._rule import COVERAGE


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
    return _with_choice(record)[0]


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


def _with_cost_regression(record: Record, design: Float[np.ndarray, "n k"]) -> Record:
    """It is learnt from the folds alone, so that held-out rows set one number only."""
    folds = record.fit.folds
    settings = record.settings
    rule = record.tuning.rule
    thresholds = record.tuning.ray.intervals(record.tuning.loo_proba, folds.y, rule.criterion).high
    weights = settings.class_weights(settings.weights, record.fit.classes, folds.y)
    weight = row_weights(weights, folds.y, len(weights))

    def regression_on(rows: Bool[np.ndarray, "n"] | bool) -> tuning.CostRegression:
        return regress(thresholds, design, weight * rows, rule.delta, settings.link)

    regression = regression_on(True)
    unit = float(np.median(regression.cost(design)))
    enough = ENOUGH_FOR_A_SMOOTH_FIT * design.shape[1]
    scale = cross_fitted(folds, enough, lambda others: regression_on(others).cost(design) / unit)
    return _with(record, costs=Costs(None, None, regression, unit), fold_scale=scale)


def _design_effect(record: Record, thresholds: Float[np.ndarray, "n"], groups: Groups) -> float:
    """How many tuning rows are worth one independent row."""
    effect = 1.0 if groups is None else design_effect(stats.rankdata(thresholds), groups)
    return effect * (1 if record.tuning.calibration else record.fit.source.overlap(len(thresholds)))


def _with_floor_cross_fitted(record: Record, chooser: Chooser) -> Record:
    tuned, rows = record.tuning, record.tuning.calibration or record.fit.folds
    rule, choice = tuned.rule, tuned.costs.choice
    if rule.class_delta is None or choice is None or not np.ndim(choice.b):
        return _with(record, by_own_floor=None)
    return _with(
        record, by_own_floor=covered_by_own_floor(rows, chooser, rule, tuned.class_weights)
    )


def _with_choice(record: Record) -> tuple[Record, Chooser, Intervals]:
    """Choose b. The intervals are those of each row's own cost, and the chooser's those of b."""
    rows, tuned = record.tuning_rows(), record.tuning
    intervals = tuned.ray.intervals(rows.values, rows.y, tuned.rule.criterion)
    chooser = tuned.chooser(intervals.over(record.tuning_scale()), rows.y)
    effect = _design_effect(record, chooser.intervals.high, rows.groups)
    rule = tuned.rule._replace(design_effect=effect)
    choice = chooser.choose(weighted(rule), tuned.class_weights)
    costs = tuned.costs._replace(reward=tuned.ray.reward_at(choice.b), choice=choice)
    return _with(record, rule=rule, costs=costs), chooser, intervals


def with_costs(record: Record) -> Record:
    """Choose b; then find the b that each tuning row would meet as a new row, and the rate."""
    record, chooser, intervals = _with_choice(record)
    record = _with_floor_cross_fitted(record, chooser)
    rows = record.tuning_rows()
    weights = record.tuning.class_weights
    rule = record.tuning.rule
    costs = record.tuning.costs
    choice = costs.choice
    assert choice is not None
    scale = record.tuning_scale()
    b = choice.b * scale if np.ndim(scale) else None
    if rule.criterion not in COVERAGE:
        b = minimising_b(rows, chooser, rule, weights)
    b = widened(record, b, scale, rows.missing, for_a_rate=True)
    if b is not None:
        rate = missed_at(b, rows, intervals, weights)
        record = _with(record, costs=costs._replace(choice=choice._replace(non_reward=rate)))
    if record.tuning.calibration is None:
        return _with(record, fold_b=b)
    scale = record.fold_scale()
    fold_b = choice.b * scale if np.ndim(scale) else None
    fold_b = widened(record, fold_b, scale, record.fit.folds.missing, for_a_rate=True)
    return _with(record, held_b=b, fold_b=fold_b)
