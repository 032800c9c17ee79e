"""A record's answers for new rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jsetclass import _checks as checks
from jsetclass._checks import listed
from jsetclass._choices import COVERAGE
from jsetclass._wording import setting
from jsetclass.estimators._class_shares import Shares
from jsetclass.estimators._hidden_traits import (
    patterns_to_hide,
    rows_to_hide_in,
    widened,
    with_traits_hidden,
)
from jsetclass.estimators._populations import Populations, is_estimate, shares_among, shares_for
from jsetclass.estimators._records import Fit, Record, RowCosts, possible_under, proba_of
from jsetclass.estimators._sources import Scores
from jsetclass.estimators.inputs import Inputs, for_rows_of
from jsetclass.metrics._weights import weight_of_a_row
from jsetclass.models._state import Outliers
from jsetclass.tuning._allowance import rows_needed, too_heavy
from jsetclass.tuning._conformal import p_values_among
from jsetclass.tuning._rule import Rule

# Which cells of new rows the tuned costs cannot vouch for.
# Those are the missing values, and the intervals that say less than the fitted rows' cells did,
# such as those of a laboratory with a higher detection limit. Both get the b of a row without that
# trait.

# An interval is no coarser if the fitted cells inside it span this share of its rows themselves.
# So a limit that has moved past a few values changes nothing.
NEARLY_AS_WIDE = 0.8

Ends = Float[np.ndarray, "m 2"]


def _inside(cells: Ends, interval: Float[np.ndarray, "2"]) -> Bool[np.ndarray, "m"]:
    return (interval[0] <= cells[:, 0]) & (cells[:, 1] <= interval[1])


def _are_coarser(intervals: Ends, fitted: Ends) -> Bool[np.ndarray, "m"]:
    """A cell's width is counted in fitted cells that lie inside it, so that it needs no unit."""
    distinct, which = np.unique(fitted, axis=0, return_inverse=True)
    width = np.array([_inside(fitted, cell).sum() for cell in distinct])[which]
    distinct, which = np.unique(intervals, axis=0, return_inverse=True)
    within = (width[_inside(fitted, interval)] for interval in distinct)
    coarser = [len(own) > 0 and np.median(own) < NEARLY_AS_WIDE * len(own) for own in within]
    return np.array(coarser)[which]


def missing_for_costs(fit: Fit, rows: Inputs | None) -> Bool[np.ndarray, "n used"] | None:
    """Over the traits in use; ``None`` if there is no such cell."""
    if rows is None or fit.columns.traits is None:
        return None
    source, kept = fit.model_source, fit.folds.kept
    missing = source.missing(fit.columns, rows)
    if not rows.bounds or kept is None:
        return missing
    if missing is None:
        missing = np.zeros((len(rows.traits), len(source.model.traits)), bool)
    for j, trait in enumerate(source.model.traits):
        reading = fit.columns.reading(fit.columns.traits[trait])
        bounds = rows.bounds.take(np.s_[:, trait])
        with np.errstate(invalid="ignore"):
            written = bounds.cells & ~reading.rounded(bounds) & ~missing[:, j]
        if reading.ranks or not written.any():
            continue
        ends = kept.traits[:, [trait, trait]]
        if kept.bounds:
            own = kept.bounds.take(np.s_[:, trait])
            ends = np.where(own.cells[:, None], np.column_stack(own), ends)
        if fit.folds.missing is not None:
            ends = ends[~fit.folds.missing[kept.index, j]]
        missing[written, j] = _are_coarser(np.column_stack(bounds)[written], ends)
    return missing if missing.any() else None


# Warnings that the tuning rows cannot vouch for some new rows.

# Intervals whose widths add up to this leave about a fifth of a sample in the wrong class.
ROUGH_SHARES = 2.0


def warn_of_rough_shares(estimate: Shares | pd.DataFrame) -> None:
    if np.sum(estimate.high - estimate.low) > ROUGH_SHARES:
        checks.warn(
            "these rows say little about the class shares, so sets under "
            f"{setting(class_prior='estimate')} may miss more than delta; give more rows or a "
            f"species list, or use {setting(guarantee='per_class')}, which holds for any shares"
        )


def warn_of_new_rows(
    populations: Populations, tuned: list[Record], missing: Bool[np.ndarray, "n d"] | None
) -> None:
    """``tuned`` are the records of the populations' parts. Each kind of warning comes once."""
    record = populations.record
    if record.tuning.rule.criterion not in COVERAGE:
        return
    if missing is not None and (
        text := _lack_more(record, missing)
        if record.fit.model_source.model.is_custom
        else _too_few_kept(record)
    ):
        checks.warn(text)
    if populations.shares is not None:
        for check in (_class_without_rows, _too_few_for_its_share):
            if text := next(filter(None, map(check, tuned)), None):
                checks.warn(text)


def _counts(record: Record) -> np.ndarray:
    y = (record.tuning.calibration or record.fit.folds).y
    return np.bincount(y, minlength=len(record.fit.classes))


def _lack_more(record: Record, missing: Bool[np.ndarray, "n d"]) -> str | None:
    """A NumPyro model keeps no rows in which to hide traits, so its b stays as it is."""
    rows = rows_to_hide_in(record)
    most = 0 if rows.missing is None else rows.missing.sum(axis=1).max()
    count = np.sum((missing.sum(axis=1) > most) & ~missing.all(axis=1))
    if not count:
        return None
    return (
        f"{count:,} of {len(missing):,} rows lack more traits than any tuning row, so the reported "
        "rates may not hold for them; calibrate on rows that lack as many"
    )


def _too_few_kept(record: Record) -> str | None:
    """For rows that lack traits, b is chosen on the rows that the model has kept."""
    rows, rule = rows_to_hide_in(record), record.tuning.rule
    if rows.kept is None:
        return (
            "some rows lack traits and may be covered less often than the summary says: this model "
            "has kept no rows with which to widen their sets; fit it again"
        )
    counts, needed = _counts(record), rows_needed(rule)
    kept = np.bincount(rows.y[rows.kept.index], minlength=len(counts))
    short = (kept < needed) & (needed <= counts) & record.tuning.possible
    if rule.guarantee != "per_class" or not short.any():
        return None
    return (
        f"rows that lack traits get the class {listed(record.fit.classes[short])} in every set: "
        f"{setting(guarantee='per_class')} at {setting(delta=rule.delta)} needs {needed} rows a "
        f"class, and the model has kept {kept[short].min()}; "
        f"{'calibrate' if record.tuning.calibration else 'fit'} it again with these settings, and "
        "it will keep enough"
    )


def _class_without_rows(record: Record) -> str | None:
    absent = record.tuning.possible & (_counts(record) == 0)
    if not absent.any() or record.tuning.rule.guarantee == "per_class":
        return None
    return (
        f"class_prior gives {record.tuning.class_weights[absent].sum():.1%} to the class "
        f"{listed(record.fit.classes[absent])}, which has no rows to tune on, so its rows may be "
        f"missed at any rate; add rows of it, or use {setting(guarantee='per_class')} to keep it "
        "in every set"
    )


def _too_few_for_its_share(record: Record) -> str | None:
    tuned, counts = record.tuning, _counts(record)
    rule = tuned.rule
    weight = np.asarray(weight_of_a_row(tuned.class_weights, counts))
    heavy = np.flatnonzero(too_heavy(rule, weight))
    if not heavy.size or rule.is_by_class or tuned.possible.sum() == 1:
        return None
    c = heavy[weight[heavy].argmax()]
    cause = (
        f"the class {listed(record.fit.classes[[c]])} has {tuned.class_weights[c]:.0%} of "
        f"class_prior but only {counts[c]} rows to tune on, too few for "
        f"{setting(delta=rule.delta)}"
    )
    if rule.guarantee:
        return f"{cause}, so it is in every set; add rows of it, or raise delta"
    return f"{cause}, so new rows may be missed far more often; use {setting(guarantee='marginal')}"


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
