"""A record's answers for new rows."""

from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jsetclass import _checks as checks, models, tuning
from jsetclass.estimators._hidden_traits import (
    can_widen,
    patterns_to_hide,
    widened,
    with_traits_hidden,
)
from jsetclass.estimators._progress import Bars
from jsetclass.estimators._records import ClassifierSource, ModelSource, Record, RowCosts, proba_of
from jsetclass.estimators.inputs import Inputs
from jsetclass.metrics import CRITERIA


class NewRows(NamedTuple):
    """The evidence on each row and class. Only a model gives the rest."""

    values: Float[np.ndarray, "n N"]
    likelihood: models.Likelihood | None = None
    inputs: Inputs | None = None
    missing: Bool[np.ndarray, "n d"] | None = None


def evidence_for(record: Record, X: Any, progress: bool) -> NewRows:
    fit = record.fit
    if isinstance(fit.source, ClassifierSource):
        return NewRows(fit.source.proba(fit.columns.ordered(X), fit.classes))
    inputs = fit.source.inputs(fit.columns, X)
    with closing(Bars()) as bars:
        found = fit.source.likelihood(inputs, bars if progress else None)
    return NewRows(found.log_f, found, inputs, fit.source.missing(fit.columns, inputs))


def costs_for(record: Record, X: Any, missing: Bool[np.ndarray, "n d"] | None) -> RowCosts:
    costs = record.tuning.costs
    design = record.fit.columns.cost_design(X)
    covers = costs.choice is not None and record.tuning.rule.criterion in tuning.COVERAGE
    source = record.fit.source
    if missing is not None and covers and not can_widen(record):
        assert isinstance(source, ModelSource) and source.caveats.missing_values
        checks.warn(source.caveats.missing_values)
    return widened(record, costs.b_at(design), costs.scale(design), missing)


class Prediction(NamedTuple):
    """Only an outlier level asks for ``outlier_p``."""

    proba: Float[np.ndarray, "n N"]
    sets: Bool[np.ndarray, "n N"]
    outlier_p: Float[np.ndarray, "n"] | None


def predict(record: Record, X: Any, rows: NewRows) -> Prediction:
    source = record.fit.source
    proba = proba_of(rows.values, record.tuning.weighing)
    sets = record.decide(proba, costs_for(record, X, rows.missing))
    outlier_p = None
    if isinstance(source, ModelSource) and rows.inputs and record.settings.outlier_level:
        outlier_p = source.model.outlier_p_values(*rows.inputs).max(axis=1)
        sets[outlier_p < record.settings.outlier_level] = False
    return Prediction(proba, sets, outlier_p)


def p_values(record: Record, X: Any, rows: NewRows) -> Float[np.ndarray, "n N"]:
    proba = proba_of(rows.values, record.tuning.weighing)
    scale = record.tuning.costs.scale(record.fit.columns.cost_design(X))
    scale = np.broadcast_to(np.ravel(scale), len(proba))

    def among(known: Any, y: Any, known_scale: Any, rule: tuning.Rule, index: Any) -> np.ndarray:
        ray = record.tuning.ray
        criterion = rule.criterion if rule.criterion in tuning.COVERAGE else "covered"
        theirs = ray.intervals(known, y).high[CRITERIA.index(criterion)] / np.ravel(known_scale)
        score = ray.thresholds(proba[index], criterion) / scale[index, None]
        return tuning.p_values_among(theirs, y, score, rule)

    known = record.tuning_rows()
    p = among(known.values, known.y, record.tuning_scale(), record.tuning.rule, slice(None))
    if rows.missing is not None:
        p[rows.missing.all(axis=1)] = 1
        for hidden, index in patterns_to_hide(record, rows.missing):
            fewer = with_traits_hidden(record, hidden)
            p[index] = np.maximum(
                p[index], among(fewer.proba, fewer.y, fewer.scale, fewer.rule, index)
            )
    return p
