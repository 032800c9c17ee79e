"""A record's answers for new rows."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import models
from jsetclass._progress import shown
from jsetclass.estimators._coarse_cells import missing_for_costs
from jsetclass.estimators._hidden_traits import (
    patterns_to_hide,
    widened,
    with_traits_hidden,
)
from jsetclass.estimators._populations import Populations, is_estimate, shares_among, shares_for
from jsetclass.estimators._records import (
    ClassifierSource,
    ModelSource,
    Record,
    RowCosts,
    possible_under,
    proba_of,
)
from jsetclass.estimators._row_warnings import warn_of_new_rows, warn_of_rough_shares
from jsetclass.estimators.inputs import Inputs, for_rows_of
from jsetclass.tuning._conformal import p_values_among
from jsetclass.tuning._rule import COVERAGE, Rule


class NewRows(NamedTuple):
    """The evidence on each row and class, and the class shares that it is weighed by.

    Only a model gives the rest.
    """

    values: Float[np.ndarray, "n N"]
    populations: Populations
    likelihood: models.Likelihood | None = None
    inputs: Inputs | None = None
    missing: Bool[np.ndarray, "n d"] | None = None

    def proba(self) -> Float[np.ndarray, "n N"]:
        return proba_of(self.values, self.populations.weighing)

    def possible(self) -> Bool[np.ndarray, "n N"]:
        return np.broadcast_to(possible_under(self.populations.weighing), self.values.shape)


def evidence_for(record: Record, X: Any, progress: bool, class_prior: Any = None) -> NewRows:
    fit = record.fit
    is_given = class_prior is not None and not is_estimate(class_prior)
    shares = shares_for(record, for_rows_of(X, class_prior)) if is_given else None
    found = inputs = missing = None
    if isinstance(fit.source, ClassifierSource):
        values = fit.source.proba(fit.columns.ordered(X), fit.classes)
    else:
        inputs = fit.source.inputs(fit.columns, X)
        with shown(bool(progress)) as bars:
            found = fit.source.likelihood(inputs, bars)
        values, missing = found.log_f, missing_for_costs(fit, inputs)
    if is_estimate(class_prior):
        estimate = shares_among(record, values, missing)
        warn_of_rough_shares(estimate)
        shares = estimate.share[None]
    return NewRows(values, Populations.of(record, shares, len(values)), found, inputs, missing)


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


class Outliers(NamedTuple):
    """The rows that are unlike every class that they may have, and each one's oddest column."""

    found: Bool[np.ndarray, "n"]
    oddest: Int[np.ndarray, "found"]


def outliers_among(record: Record, X: Any, rows: NewRows, level: float) -> Outliers | None:
    """``None`` if the source has no test for them."""
    source, columns = record.fit.source, record.fit.columns
    if source.ranges:
        p, furthest = source.ranges.p_values(columns.frame(X))
        return Outliers(p < level, furthest[p < level])
    if not isinstance(source, ModelSource):
        return None
    assert rows.inputs and columns.traits
    found, oddest = source.model.outliers(*rows.inputs, level=level, among=rows.possible())
    return Outliers(found, np.array(columns.traits)[oddest])


def outlier_p_values(record: Record, X: Any, rows: NewRows) -> Float[np.ndarray, "n"] | None:
    """The largest of any class that the row may have."""
    source = record.fit.source
    if source.ranges:
        return source.ranges.p_values(record.fit.columns.frame(X))[0]
    if not isinstance(source, ModelSource):
        return None
    assert rows.inputs
    return np.max(source.model.outlier_p_values(*rows.inputs) * rows.possible(), axis=1)


class Prediction(NamedTuple):
    """Only an outlier level asks for the ``outliers``."""

    proba: Float[np.ndarray, "n N"]
    sets: Bool[np.ndarray, "n N"]
    outliers: Outliers | None


def predict(record: Record, X: Any, rows: NewRows) -> Prediction:
    proba = rows.proba()
    sets = record.decide(proba, costs_for(rows.populations, X, rows.missing), rows.possible())
    level = record.settings.outlier_level
    if outliers := None if level is None else outliers_among(record, X, rows, level):
        sets = sets & ~outliers.found[:, None]
    return Prediction(proba, sets, outliers)


def p_values(record: Record, X: Any, rows: NewRows) -> Float[np.ndarray, "n N"]:
    proba = rows.proba()
    scale = record.tuning.costs.scale(record.fit.columns.cost_design(X))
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
