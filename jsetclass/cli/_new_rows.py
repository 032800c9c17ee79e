"""A file's rows, as a fitted model takes them."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jsetclass import io
from jsetclass._checks import listed
from jsetclass.cli._faults import Faults, gathered
from jsetclass.cli._files import read
from jsetclass.cli._messages import say
from jsetclass.estimators._base import record_of, with_any_rows
from jsetclass.estimators.inputs import UNKNOWN
from jsetclass.io import Table
from jsetclass.io.tables import as_categorical_trait, as_categories, as_ranks


def opened(path: Path) -> Any:
    """A saved model that is to answer new rows."""
    estimator = io.load(path)
    for text in record_of(estimator).fit.remarks.values():
        say(f"note: {text}")
    return estimator


def column_names(estimator: Any) -> list[Any]:
    columns = record_of(estimator).fit.columns
    if columns.names is None:
        raise ValueError(
            "this model was fitted on an array, so it knows no column names; fit it on a data frame"
        )
    return [name for name in columns.names if name not in columns.left_out]


def read_for(estimator: Any, given: dict[str, Any], faults: Faults) -> Table:
    """The file of new rows, read as the model's own table was."""
    expect = [*column_names(estimator), *filter(None, map(given.get, ("label", "groups")))]
    fit = record_of(estimator).fit
    units = (fit.columns.spelling and fit.columns.spelling.units) or {}
    usual = (fit.read_with or {}) | {
        "units": {fit.columns.name(i): own for i, own in units.items()}
    }
    return read(given["file"], given, expect, faults, usual)


def _refuse_intervals(table: Table, traits: list[Any], why: str) -> None:
    for name in traits:
        if len(lines := table.intervals(name).index):
            text = table.text(name)[lines[0]]
            raise ValueError(
                f"column {name!r}, line {lines[0]}: {text!r} is an interval. "
                f'{why}. Or take such cells as empty, with --na "{text}"'
            )


def model_input(estimator: Any, table: Table) -> pd.DataFrame:
    """The columns that a model needs, under its names. A trait that the file lacks is empty."""
    names = column_names(estimator)
    columns = record_of(estimator).fit.columns
    kinds = columns.categories()
    traits = [name for name in names if name not in kinds]
    absent = {}
    for name in traits if columns.traits is not None else ():
        try:
            table.find(name)
        except ValueError as error:
            if table.namesakes(str(name)):
                raise
            absent[name] = error
    if len(absent) == len(traits):
        raise absent[traits[0]]
    if absent:
        say(
            f"note: the file has no column {listed(absent)}, so its rows are answered from the "
            f"other traits; its columns are {listed(table.cells.columns, 20)}"
        )
    readings = {name: columns.reading(i) for i, name in enumerate(columns.names or ())}
    ranks = {name: own.ranks for name, own in readings.items() if own.ranks}
    known = {name: own.categories for name, own in readings.items() if own.categories}
    others = {*absent, *ranks, *known}
    numeric = [name for name in names if not kinds.get(name) and name not in others]
    in_use = getattr(estimator, "traits_", None)
    censored = [name for name in numeric if name in traits] if in_use else []
    if in_use and (why := record_of(with_any_rows(estimator)).fit.model_source.model.why_no_bounds):
        _refuse_intervals(table, censored, why)

    def column(name: Any) -> Any:
        if name in absent:
            return np.nan
        if categories := kinds.get(name):
            return as_categories(table, name, categories, UNKNOWN in categories)
        if name in known:
            return as_categorical_trait(table, name, known[name])
        return as_ranks(table, name, ranks[name]) if name in ranks else table.measurements(name)

    with gathered() as faults:
        found = {}
        for name in [name for name in names if name not in numeric]:
            with faults.noted():
                found[name] = column(name)
        table.refuse_bad_cells([name for name in numeric if name not in censored], traits=censored)
    found |= {name: column(name) for name in numeric}
    X = pd.DataFrame({name: found[name] for name in names}, table.cells.index)
    if in_use:
        _note_unused(X[traits], in_use)
    return X


def _note_unused(X: pd.DataFrame, in_use: list[Any]) -> None:
    """A total adds nothing beside its parts, but would in a row that lacks one."""
    given = X.drop(columns=in_use)[X[in_use].isna().any(axis=1)].notna().any()
    if given.any():
        say(
            f"note: the column {listed(given.index[given])} is not used, even where other traits "
            "are missing: in the fitted table it was constant, or followed from them"
        )
