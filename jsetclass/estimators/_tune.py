"""From a fit and settings to a record. It never samples."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jsetclass import models, rewards, tuning
from jsetclass._checks import listed
from jsetclass.estimators._doubts import empty_set_warning
from jsetclass.estimators._labels import blocks_of
from jsetclass.estimators._records import (
    Costs,
    Evidence,
    Fit,
    ModelSource,
    Record,
    Tuning,
    Weighing,
    proba_of,
)
from jsetclass.estimators._settings import Settings, class_prior_of


def weighing_for(fit: Fit, class_prior: Any, temperature: float | str) -> Weighing | None:
    if not isinstance(fit.source, ModelSource):
        return None
    shares = class_prior_of(class_prior, fit.classes, fit.folds.y)
    if temperature == "auto":
        temperature = models.best_temperature(fit.folds.values, fit.folds.y, shares)
    return Weighing(shares, float(temperature))


def _choose_costs(
    loo: Evidence,
    rows: Evidence,
    blocks: np.ndarray,
    rule: tuning.Rule,
    settings: Settings,
    classes: np.ndarray,
) -> Costs:
    """Choose the costs on ``rows``.

    How costs vary with covariates is learnt from ``loo`` alone, so that held-out ``rows`` set one
    number only and keep their guarantee.
    """
    costs = Costs(None)
    intervals = tuning.summarise(rows.values, rows.y, blocks)[0].on_ray(rule.eps)
    if loo.cost_design is not None:
        weights = settings.class_weights(settings.weights, classes, loo.y)
        regression = tuning.regress_b(
            loo.values,
            loo.y,
            blocks,
            loo.cost_design,
            rule.eps,
            rule.criterion,
            rule.delta,
            weights,
            settings.link,
        )
        costs = Costs(None, None, regression, float(np.median(regression.cost(loo.cost_design))))
        intervals = tuning.Intervals(
            *(ends / costs.scale(rows.cost_design).T for ends in intervals)
        )
    weights = settings.class_weights(settings.weights, classes, rows.y)
    choice = tuning.choose(intervals, rows.y, blocks, rule, weights)
    return costs._replace(reward=rewards.Composite(choice.a, choice.b, blocks), choice=choice)


def _lack_of_rows(rule: tuning.Rule, y: np.ndarray, classes: np.ndarray) -> list[str]:
    counts = np.bincount(y, minlength=len(classes))
    notes = [note] if (note := tuning.too_few_rows(rule, counts, classes)) else []
    if not counts.all() and rule.guarantee != "per_class":
        notes.append(
            f"the class {listed(classes[counts == 0])} has no rows to tune on, so the rates say "
            "nothing about it; add rows of it, or use guarantee='per_class' to keep it in every "
            "set"
        )
    return notes


def tune(fit: Fit, settings: Settings, calibration: Evidence | None) -> Record:
    """Choose the costs on the ``calibration`` rows if there are any, and otherwise on the folds."""
    rule = settings.checked_rule(fit.folds.cost_design is not None)
    blocks = blocks_of(settings.blocks, fit.classes)
    weighing = weighing_for(fit, settings.class_prior, settings.temperature)
    loo = rows = fit.folds._replace(values=proba_of(fit.folds.values, weighing))
    if calibration is not None:
        rows = calibration._replace(values=proba_of(calibration.values, weighing))
    weights = settings.class_weights(settings.weights, fit.classes, rows.y)
    costs = Costs(settings.reward)
    notes = []
    if settings.reward is None:
        costs = _choose_costs(loo, rows, pd.factorize(blocks)[0], rule, settings, fit.classes)
        notes = _lack_of_rows(rule, rows.y, fit.classes)
    tuned = Tuning(blocks, weighing, weights, rule, costs, calibration, loo.values, warnings=())
    notes += empty_set_warning(Record(fit, settings, tuned))
    return Record(fit, settings, replace(tuned, warnings=tuple(notes)))
