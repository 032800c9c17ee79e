"""A file's rows, as a fitted model takes them."""

from copy import copy
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jsetclass import io
from jsetclass._checks import listed
from jsetclass._text.unknowns import UNKNOWN
from jsetclass.cli._faults import Faults, gathered
from jsetclass.cli._files import read
from jsetclass.cli._messages import say
from jsetclass.io import Table
from jsetclass.io.tables import as_categorical_trait, as_categories, as_ranks


def opened(path: Path) -> Any:
    """A saved model that is to answer new rows."""
    estimator = io.load(path)
    for text in estimator.remarks_:
        say(f"note: {text}")
    return estimator


def with_any_rows(estimator: Any) -> Any:
    """The estimator, or a copy of it that takes missing and censored values."""
    is_strict = getattr(estimator, "inference", None) == "exact"
    return copy(estimator).set_params(inference="auto") if is_strict else estimator


def column_names(estimator: Any) -> list[Any]:
    columns = estimator.columns_
    if isinstance(columns.index, pd.RangeIndex):
        raise ValueError(
            "this model was fitted on an array, so it knows no column names; fit it on a data frame"
        )
    return columns.index[columns["role"] != "left out"].tolist()


def covariates_of(estimator: Any) -> dict[Any, list[Any] | None]:
    """Each one's categories, if it has any."""
    columns = estimator.columns_
    return columns["categories"][columns["role"] == "covariate"].to_dict()


def read_for(estimator: Any, given: dict[str, Any], faults: Faults) -> Table:
    """The file of new rows, read as the model's own table was."""
    expect = [*column_names(estimator), *filter(None, map(given.get, ("label", "groups")))]
    return read(given["file"], given, expect, faults, estimator.reading_)


def as_coded(table: Table, name: Any, column: pd.Series) -> Any:
    """A column of categories or ranks. ``column`` is its line of ``columns_``."""
    known = column["categories"]
    if column["role"] == "covariate":
        return as_categories(table, name, known, UNKNOWN in known)
    return (as_ranks if column["ordered"] else as_categorical_trait)(table, name, known)


def _refuse_intervals(table: Table, traits: list[Any]) -> None:
    for name in traits:
        if len(lines := table.intervals(name).index):
            text = table.text(name)[lines[0]]
            raise ValueError(
                f"column {name!r}, line {lines[0]}: {text!r} is an interval. Your own NumPyro "
                f'model takes no intervals; take such cells as empty, with --na "{text}"'
            )


def model_input(estimator: Any, table: Table) -> pd.DataFrame:
    """The columns that a model needs, under its names. A trait that the file lacks is empty."""
    names = column_names(estimator)
    columns, kinds = estimator.columns_, covariates_of(estimator)
    in_use = getattr(estimator, "traits_", None)
    traits = [name for name in names if name not in kinds]
    absent = {}
    for name in traits if in_use is not None else ():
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
    coded = columns[columns["categories"].notna()]
    numeric = [name for name in names if name not in coded.index and name not in absent]
    censored = [name for name in numeric if name in traits] if in_use else []
    if in_use and estimator.model_.family == "custom":
        _refuse_intervals(table, censored)

    def column(name: Any) -> Any:
        if name in absent:
            return np.nan
        if name in coded.index:
            return as_coded(table, name, coded.loc[name])
        return table.measurements(name)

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
