"""From a fit and settings to a record. It never samples."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats

from jsetclass import _engine as engine, metrics, tuning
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
from jsetclass.estimators._records import (
    Costs,
    Evidence,
    Fit,
    ModelSource,
    Record,
    Tuning,
    Weighing,
)
from jsetclass.estimators._settings import ClassTree, Settings, branches_of, ratios_of
from jsetclass.metrics._rates import FOLD_OVERLAP
from jsetclass.metrics._weights import row_weights
from jsetclass.tuning._choose import choose_on_ray
from jsetclass.tuning._choose_on_host import Chooser, choose
from jsetclass.tuning._intervals import Intervals
from jsetclass.tuning._regression import regress
from jsetclass.tuning._rule import COVERAGE, Rule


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
        record = _with_rate_of_sets(_with_costs_on_device(record) or with_costs(record))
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


def _thresholds(intervals: Intervals, rule: Rule) -> Float[np.ndarray, "n"]:
    return intervals.high[metrics.CRITERIA.index(rule.criterion)]


def _with_cost_regression(record: Record, design: Float[np.ndarray, "n k"]) -> Record:
    """It is learnt from the folds alone, so that held-out rows set one number only."""
    folds = record.fit.folds
    settings = record.settings
    rule = record.tuning.rule
    thresholds = _thresholds(record.tuning.ray.intervals(record.tuning.loo_proba, folds.y), rule)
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
    source = record.fit.source
    if isinstance(source, ModelSource) and source.prior_by_fold and not record.tuning.calibration:
        # With more traits than rows, left-out scores err together and so understate their spread.
        wide = len(source.model.measured) > len(thresholds)
        return effect * (FOLD_OVERLAP if wide else 1)
    return effect


def _with_costs_on_device(record: Record) -> Record | None:
    """For many independent rows that all meet one b, where there is an accelerator."""
    tuned, rows = record.tuning, record.tuning.calibration or record.fit.folds
    by_row = (rows.groups, rows.missing, record.fit.folds.missing, tuned.costs.regression)
    if not engine.is_worth_sending(rows.values.size) or any(x is not None for x in by_row):
        return None
    if (
        tuned.adaptive
        or not tuned.possible.all()
        or (tuned.rule.guarantee == "marginal" and not record.settings.counts_rows_alike)
        or tuned.rule.criterion not in COVERAGE
        or tuned.rule.class_delta is not None
        or _design_effect(record, rows.y, None) != 1
    ):
        return None
    proba, ray = record.tuning_rows().values, tuned.cost_ray
    choice = choose_on_ray(proba, rows.y, ray.partition, tuned.rule, tuned.class_weights)
    return _with(record, costs=Costs(ray.reward_at(choice.b), choice))


def _scaled(record: Record, intervals: Intervals) -> Intervals:
    scale = record.tuning_scale()
    return Intervals(*(ends / scale.T for ends in intervals)) if np.ndim(scale) else intervals


def _with_floor_cross_fitted(record: Record, intervals: Intervals) -> Record:
    tuned, rows = record.tuning, record.tuning.calibration or record.fit.folds
    rule, choice = tuned.rule, tuned.costs.choice
    if rule.class_delta is None or choice is None or not np.ndim(choice.b):
        return _with(record, by_own_floor=None)
    scaled = _scaled(record, intervals)
    chooser = Chooser.of(scaled, rule.criterion, rows.y, tuned.block_numbers)
    found = covered_by_own_floor(rows, chooser, rule, tuned.class_weights, tuned.possible)
    return _with(record, by_own_floor=found)


def _with_choice(record: Record) -> tuple[Record, Intervals]:
    """Choose b. The intervals are those in which each tuning row earns its rewards."""
    rows = record.tuning_rows()
    tuned = record.tuning
    intervals = tuned.ray.intervals(rows.values, rows.y)
    scaled = _scaled(record, intervals)
    rule = tuned.rule._replace(
        design_effect=_design_effect(record, _thresholds(scaled, tuned.rule), rows.groups)
    )
    choice = choose(scaled, rows.y, tuned.block_numbers, rule, tuned.class_weights, tuned.possible)
    costs = tuned.costs._replace(reward=tuned.ray.reward_at(choice.b), choice=choice)
    return _with(record, rule=rule, costs=costs), intervals


def with_costs(record: Record) -> Record:
    """Choose b; then find the b that each tuning row would meet as a new row, and the rate."""
    record, intervals = _with_choice(record)
    record = _with_floor_cross_fitted(record, intervals)
    rows = record.tuning_rows()
    blocks = record.tuning.block_numbers
    weights = record.tuning.class_weights
    rule = record.tuning.rule
    costs = record.tuning.costs
    choice = costs.choice
    assert choice is not None
    scale = record.tuning_scale()
    b = choice.b * scale if np.ndim(scale) else None
    if rule.criterion not in COVERAGE:
        b = minimising_b(rows, intervals, blocks, rule, weights)
    b = widened(record, b, scale, rows.missing, for_a_rate=True)
    if b is not None:
        rate = missed_at(b, rows, intervals, rule.criterion, weights)
        record = _with(record, costs=costs._replace(choice=choice._replace(non_reward=rate)))
    if record.tuning.calibration is None:
        return _with(record, fold_b=b)
    scale = record.fold_scale()
    fold_b = choice.b * scale if np.ndim(scale) else None
    fold_b = widened(record, fold_b, scale, record.fit.folds.missing, for_a_rate=True)
    return _with(record, held_b=b, fold_b=fold_b)
