"""The sets of a table's rows that have no label. They are made again whenever the model changes."""

from pathlib import Path
from typing import Any

import pandas as pd

from jsetclass import io
from jsetclass._text.cells import folded
from jsetclass._writing import discard
from jsetclass.cli._identity import beside, identity_in, unreserved
from jsetclass.cli._messages import show
from jsetclass.cli._new_rows import column_names, model_input
from jsetclass.cli._population import answers
from jsetclass.estimators._base import record_of
from jsetclass.io.tables import from_text, write_csv

UNLABELLED_FILE = "unlabelled_sets.csv"


def write_unlabelled(
    estimator: Any, rows: tuple[pd.DataFrame, io.Table] | None, out: Path, overwrite: bool
) -> None:
    """``rows`` are their names, and their table. The file keeps the traits, for the next time."""
    path = out / UNLABELLED_FILE
    if rows is None or not len(rows[1].cells):
        discard(path)  # an earlier model's, which --overwrite has given up
        return
    identity, table = rows
    X = model_input(estimator, table)
    found = answers(estimator, table, X, {})
    traits = X.set_axis(unreserved(X.columns, found.columns), axis=1)
    write_csv(beside(identity, pd.concat([found, traits], axis=1)), path, overwrite)
    show(f"The {len(found):,} rows with no label have their sets in {path}.")


def earlier_unlabelled(estimator: Any, folder: Path) -> tuple[pd.DataFrame, io.Table] | None:
    if not (folder / UNLABELLED_FILE).is_file():
        return None
    cells = io.read_table(folder / UNLABELLED_FILE, expect=["set", "set_size"]).cells
    cells = cells.rename(columns=from_text).astype(object)
    own = {name: f"input_{name}" for name in map(str, column_names(estimator))}
    own = {renamed if renamed in cells else name: name for name, renamed in own.items()}
    traits = cells[[name for name in own if name in cells]].rename(columns=own)
    if traits.empty or "set" not in cells:
        raise ValueError(
            f"{folder / UNLABELLED_FILE} no longer has its rows' traits, so their sets cannot be "
            "made again; move that file away, and use jsetclass predict on those rows"
        )
    usual = record_of(estimator).fit.read_with or {}
    table = io.Table(
        traits.map(lambda cell: from_text(cell) if isinstance(cell, str) else cell).astype(object),
        missing=frozenset(map(folded, usual.get("na", ()))),
        not_missing=frozenset(map(folded, usual.get("not_na", ()))),
        percent=usual.get("percent"),
    )
    return identity_in(cells.loc[:, :"set"].iloc[:, :-1].drop(columns=own, errors="ignore")), table
