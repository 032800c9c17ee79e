"""The fitted rows that a model keeps, and what they tell of the traits."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jsetclass._checks import listed
from jsetclass.estimators._cross_fitting import weighed_without
from jsetclass.estimators._records import Record
from jsetclass.models.outliers import entry_errors


def taking_any_rows(record: Record) -> Record:
    source = record.fit.source.taking_any_rows()
    is_same = source is record.fit.source
    return record if is_same else replace(record, fit=replace(record.fit, source=source))


def kept_table(record: Record) -> pd.DataFrame | None:
    """As they were given, by their numbers among the fitted rows."""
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
    cells = {name: found.get(i, np.nan) for i, name in enumerate(fit.columns.labels)}
    return pd.DataFrame(cells).set_axis(kept.index)


def error_without(record: Record, traits: list[Any]) -> float:
    fit, kept, weighing = record.fit, record.fit.folds.kept, record.tuning.weighing
    if kept is None or weighing is None:
        raise ValueError(
            "this model has kept no rows in which to hide traits; fit it again without them, and "
            "give both fits to compare"
        )
    if unknown := [name for name in traits if name not in fit.traits]:
        raise ValueError(f"{listed(unknown)} is no trait in use; choose from {listed(fit.traits)}")
    y, hidden = fit.folds.y[kept.index], np.array([name in traits for name in fit.traits])
    proba = weighed_without(fit.folds, kept.index, fit.log_f_without(hidden), weighing)
    return float(np.mean((proba.argmax(axis=1) != y)[kept.sampled & record.tuning.possible[y]]))


def _wild_values(record: Record, X: Any) -> Iterator[tuple[int, int, float]]:
    """Each one's row, trait and value. Only the cells that were given as numbers are judged."""
    columns, y, model = record.fit.columns, record.fit.folds.y, record.fit.model_source.model
    rows = np.arange(len(y))
    if X is None:
        X = kept_table(record)
        rows = X.index.to_numpy()  # type: ignore[union-attr]
    inputs = columns.model_input(X, None, None)
    if len(inputs.traits) != len(rows):
        raise ValueError(f"X has {len(inputs.traits)} rows; give the {len(y)} that were fitted")
    values = inputs.traits.copy()
    for trait, position in enumerate(columns.traits or ()):
        if bounds := inputs.cells(trait).bounds:
            values[bounds.cells & ~columns.reading(position).rounded(bounds), trait] = np.nan
    traits = model.measured[~np.isnan(values[:, model.measured]).all(axis=0)]
    if len(traits):
        strata = model.strata(inputs.covariates, y[rows])
        for i, j in np.argwhere(entry_errors(values[:, traits], strata, inputs.covariates)):
            yield rows[i], traits[j], values[i, traits[j]]


def entry_errors_in(record: Record, X: Any) -> pd.DataFrame:
    fit = record.fit
    wild = _wild_values(record, X) if fit.folds.kept else ()
    found = {(row, trait): value for row, trait, value in wild}
    for row, trait, value, _ in zip(*fit.entry_errors or (), strict=True):
        found[row, trait] = value
    lines = [(row, fit.columns.trait_name(trait), x) for (row, trait), x in sorted(found.items())]
    return pd.DataFrame(lines, columns=["row", "trait", "value"]).set_index("row")
