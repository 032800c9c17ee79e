"""What else a record can be asked, for the report and the command line."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jsetclass.estimators._cross_fitting import weighed_without
from jsetclass.estimators._records import Record
from jsetclass.estimators._tune import tune
from jsetclass.estimators.diagnostics._outcome import Outcome, outcome_of


def taking_any_rows(record: Record) -> Record:
    source = record.fit.source.taking_any_rows()
    is_same = source is record.fit.source
    return record if is_same else replace(record, fit=replace(record.fit, source=source))


class KeptTable(NamedTuple):
    X: pd.DataFrame
    y: Int[np.ndarray, "m"]
    rows: Int[np.ndarray, "m"]  # their numbers among the fitted rows


def kept_table(record: Record) -> KeptTable | None:
    """The fitted rows that a model keeps, as they were given."""
    fit = record.fit
    kept = fit.folds.kept
    if kept is None or fit.columns.traits is None:
        return None
    missing = np.zeros(kept.traits.shape, bool)
    if fit.folds.missing is not None:
        missing[:, fit.source.traits] = fit.folds.missing[kept.index]
    design = fit.folds.cost_design
    found = fit.columns.decoded(kept.inputs.hiding(missing))
    found |= fit.columns.cost_covariates.decode(None if design is None else design[kept.index])
    # A column that the fit has left out, such as a row number, is empty.
    names = map(fit.columns.name, range(fit.columns.count or 0))
    X = pd.DataFrame({name: found.get(position, np.nan) for position, name in enumerate(names)})
    return KeptTable(X, fit.folds.y[kept.index], kept.index)


def outcomes_by_delta(record: Record, deltas: Iterable[float]) -> dict[float, Outcome]:
    """What ``retune(delta=...)`` would give, under the criterion "covered"."""
    found = {}
    for delta in deltas:
        reward = record.settings.adaptive
        settings = replace(record.settings, delta=delta, criterion="covered", reward=reward)
        found[delta] = outcome_of(tune(record.fit, settings, record.tuning.calibration))
    return found


def errors_without(record: Record, traits: Iterable[int]) -> Float[np.ndarray, "1+traits"] | None:
    """How often a forced guess of the kept rows is wrong: with all traits, then without each.

    ``traits`` are positions among those in use.
    """
    fit = record.fit
    kept = fit.folds.kept
    weighing = record.tuning.weighing
    if kept is None or weighing is None:
        return None
    each = np.eye(len(fit.source.traits), dtype=bool)
    counted = kept.sampled & record.tuning.possible[fit.folds.y[kept.index]]

    def wrong(hidden: Any) -> float:
        proba = weighed_without(fit.folds, kept.index, fit.log_f_without(hidden), weighing)
        return np.mean((proba.argmax(axis=1) != fit.folds.y[kept.index])[counted])

    return np.array([wrong(hidden) for hidden in (each[0] & False, *each[list(traits)])])
