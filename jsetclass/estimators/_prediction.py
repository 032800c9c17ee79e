"""A record's answers for new rows."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jsetclass.estimators._coarse_cells import missing_for_costs
from jsetclass.estimators._hidden_traits import (
    patterns_to_hide,
    widened,
    with_traits_hidden,
)
from jsetclass.estimators._populations import Populations, is_estimate, shares_among, shares_for
from jsetclass.estimators._records import Record, RowCosts, possible_under, proba_of
from jsetclass.estimators._row_warnings import warn_of_new_rows, warn_of_rough_shares
from jsetclass.estimators._sources import Scores
from jsetclass.estimators.inputs import for_rows_of
from jsetclass.models._state import Outliers
from jsetclass.tuning._conformal import p_values_among
from jsetclass.tuning._rule import COVERAGE, Rule


class NewRows(NamedTuple):
    """The evidence, the class shares that it is weighed by, and the cells that count as missing."""

    scores: Scores
    populations: Populations
    missing: Bool[np.ndarray, "n d"] | None

    def proba(self) -> Float[np.ndarray, "n N"]:
        return proba_of(self.scores.values, self.populations.weighing)

    def possible(self) -> Bool[np.ndarray, "n N"]:
        return np.broadcast_to(possible_under(self.populations.weighing), self.scores.values.shape)


def evidence_for(record: Record, X: Any, progress: bool, class_prior: Any = None) -> NewRows:
    fit = record.fit
    is_given = class_prior is not None and not is_estimate(class_prior)
    shares = shares_for(record, for_rows_of(X, class_prior)) if is_given else None
    scores = fit.source.scores(fit.columns, fit.classes, X, bool(progress))
    values, missing = scores.values, missing_for_costs(fit, scores.inputs)
    if is_estimate(class_prior):
        estimate = shares_among(record, values, missing)
        warn_of_rough_shares(estimate)
        shares = estimate.share[None]
    return NewRows(scores, Populations.of(record, shares, len(values)), missing)


def _of_rows(values: np.ndarray | None, index: Any) -> Any:
    return None if values is None else values[index]


def costs_for(
    populations: Populations, X: Any, missing: Bool[np.ndarray, "n d"] | None
) -> RowCosts:
    """The b that each new row meets; ``None`` if that is the record's own for all of them."""
    record = populations.record
    if record.tuning.costs.choice is None:
        return None
    design = record.fit.columns.cost_design(X)
    parts = populations.parts()
    warn_of_new_rows(populations, [own for _, own in parts], missing)
    found = []
    for index, own in parts:
        costs, own_design = own.tuning.costs, _of_rows(design, index)
        b = widened(own, costs.b_at(own_design), costs.scale(own_design), _of_rows(missing, index))
        assert costs.choice is not None
        found.append(costs.choice.b if b is None and own is not record else b)
    if len(parts) == 1:
        return found[0]
    assert populations.shares is not None
    b = np.empty(populations.shares.shape)
    for (index, _), own_b in zip(parts, found, strict=True):
        b[index] = own_b
    return b


def outliers_among(record: Record, rows: NewRows, level: float) -> Outliers | None:
    return record.fit.source.outliers(record.fit.columns, rows.scores, level, rows.possible())


def outlier_p_values(record: Record, rows: NewRows) -> Float[np.ndarray, "n"] | None:
    return record.fit.source.outlier_p(record.fit.columns, rows.scores, rows.possible())


class Prediction(NamedTuple):
    """Only an outlier level asks for the ``outliers``."""

    proba: Float[np.ndarray, "n N"]
    sets: Bool[np.ndarray, "n N"]
    outliers: Outliers | None


def predict(record: Record, rows: NewRows) -> Prediction:
    proba = rows.proba()
    b = costs_for(rows.populations, rows.scores.X, rows.missing)
    sets = record.decide(proba, b, rows.possible())
    level = record.settings.outlier_level
    if outliers := None if level is None else outliers_among(record, rows, level):
        sets = sets & ~outliers.found[:, None]
    return Prediction(proba, sets, outliers)


def p_values(record: Record, rows: NewRows) -> Float[np.ndarray, "n N"]:
    proba = rows.proba()
    scale = record.tuning.costs.scale(record.fit.columns.cost_design(rows.scores.X))
    scale = np.broadcast_to(np.ravel(scale), len(proba))
    p = np.empty(proba.shape)
    for index, own in rows.populations.parts():
        tuned = own.tuning
        shares = None if own is record and tuned.possible.all() else tuned.class_weights
        p[index] = _p_values(own, shares, proba[index], scale[index], _of_rows(rows.missing, index))
    return p * rows.possible()


def _p_values(
    record: Record,
    shares: Float[np.ndarray, "N"] | None,
    proba: Float[np.ndarray, "n N"],
    scale: Float[np.ndarray, "n"],
    missing: Bool[np.ndarray, "n d"] | None,
) -> Float[np.ndarray, "n N"]:
    def among(known: Any, y: Any, known_scale: Any, rule: Rule, index: Any) -> np.ndarray:
        ray = record.tuning.ray
        criterion = rule.criterion if rule.criterion in COVERAGE else "covered"
        theirs = ray.intervals(known, y, criterion).over(known_scale).high
        score = ray.thresholds(proba[index], criterion) / scale[index, None]
        return p_values_among(theirs, y, score, rule, shares)

    known = record.tuning_rows()
    p = among(known.values, known.y, record.tuning_scale(), record.tuning.rule, slice(None))
    if missing is not None:
        p[missing.all(axis=1)] = 1
        for hidden, index in patterns_to_hide(record, missing):
            fewer = with_traits_hidden(record, hidden)
            p[index] = np.maximum(
                p[index], among(fewer.proba, fewer.y, fewer.scale, fewer.rule, index)
            )
    return p
