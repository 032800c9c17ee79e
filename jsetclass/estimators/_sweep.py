"""A record's rows under other class priors and weightings."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jsetclass import tuning
from jsetclass._choices import COVERAGE
from jsetclass._class_trees import ratios_of
from jsetclass.estimators._cross_fitting import (
    ENOUGH_FOR_A_MINIMUM,
    fold_proba,
    folds_for,
    weighing_for,
)
from jsetclass.estimators._records import Record, proba_of
from jsetclass.estimators.inputs import CLASS_PRIORS
from jsetclass.metrics._weights import WEIGHTINGS
from jsetclass.tuning._cross_fitting import Folded, missed_at
from jsetclass.tuning._intervals import summarise
from jsetclass.tuning._rays import CostRay
from jsetclass.tuning._rule import Rule


def _named(choices: Any, built_in: tuple[str, ...], own: Any) -> Mapping[str, Any]:
    """Choices to sweep by name: those asked for, or the built-in ones and the estimator's own."""
    if choices is None:
        return {name: name for name in built_in} | ({} if isinstance(own, str) else {"given": own})
    if isinstance(choices, Mapping):
        return choices
    choices = [choices] if isinstance(choices, str) else choices
    return {
        choice if isinstance(choice, str) else f"given {i + 1}": choice
        for i, choice in enumerate(choices)
    }


def _proba_under(record: Record, class_prior: Any) -> Float[np.ndarray, "n N"]:
    """The tuning rows' probabilities under another class prior."""
    weighing = weighing_for(record.fit, class_prior, record.settings.temperature)
    if weighing is None:
        raise ValueError("a SetClassifier's class prior is inside its classifier; leave priors out")
    if held := record.tuning.calibration:
        return proba_of(held.values, weighing)
    return fold_proba(record.fit.folds, weighing)


def _weights_under(record: Record, weights: Any) -> Float[np.ndarray, "N"]:
    """The tuning rows' class weights under another weighting."""
    y = (record.tuning.calibration or record.fit.folds).y
    return record.settings.class_weights(weights, record.fit.classes, y)


def sweep(
    record: Record, priors: Any, weights: Any, eps: Iterable[Any], delta: float | None
) -> pd.DataFrame:
    if priors is None and record.tuning.weighing is None:
        proba = {"classifier's own": record.tuning_rows().values}
    else:
        priors = _named(priors, CLASS_PRIORS, record.settings.class_prior)
        proba = {name: _proba_under(record, prior) for name, prior in priors.items()}
    weights = _named(weights, WEIGHTINGS, record.settings.weights)
    weights = {name: _weights_under(record, kind) for name, kind in weights.items()}
    delta = record.tuning.rule.delta if delta is None else delta
    ray = record.tuning.cost_ray
    if len(ray.eps) == 1:
        return _table(record, proba, weights, ray, np.atleast_1d(np.array(eps)).tolist(), delta)
    tables = []
    for entry in eps if isinstance(eps, Iterable) else [eps]:
        ratios = ratios_of(entry) if np.ndim(entry) else (*ratios_of(entry), *ray.eps[1:])
        if len(ratios) != len(ray.eps):
            raise ValueError(
                f"eps holds {entry!r}; give one ratio for each of the {len(ray.eps)} levels"
            )
        other = replace(ray, eps=ratios)
        table = _table(record, proba, weights, other, ratios[:1], delta)
        tables.append(table.assign(**{f"eps_{h + 2}": r for h, r in enumerate(ratios[1:])}))
    return pd.concat(tables, ignore_index=True)


def _table(
    record: Record,
    proba: Mapping[str, np.ndarray],
    weights: Mapping[str, np.ndarray],
    ray: CostRay,
    eps: Iterable[float],
    delta: float,
) -> pd.DataFrame:
    rows = record.tuning.calibration or record.fit.folds
    layout = ray.layout
    table = tuning.sweep(proba, rows.y, layout, weights, eps, delta, groups=rows.groups)
    if (fold := folds_for(rows, ENOUGH_FOR_A_MINIMUM)) is None:
        return pd.DataFrame(table).assign(cross_fitted=[line.non_reward for line in table])
    ranked = {name: summarise(values, rows.y, layout)[0] for name, values in proba.items()}

    def cross_fitted(line: tuning.SweepRow) -> float:
        if line.criterion in COVERAGE:
            return line.non_reward
        intervals = ranked[line.prior].on_ray(line.eps, line.criterion)
        folded = Folded(intervals, rows.y, ray.levels[0], weights[line.weights], fold)
        b = folded.minimising_b(Rule(line.eps, line.criterion, delta, None))
        return missed_at(b, intervals, rows.y, weights[line.weights])

    return pd.DataFrame(table).assign(cross_fitted=list(map(cross_fitted, table)))
