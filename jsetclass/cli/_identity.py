"""What names a row in a folder of results: its line and one identifier, and no other cell."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from jsetclass._text.cells import tidy
from jsetclass.cli._messages import say
from jsetclass.estimators._base import record_of
from jsetclass.io import Table, read_table
from jsetclass.io.tables import as_text, identifier

LINE = "line"


def unreserved(names: Iterable[str], reserved: Iterable[str]) -> list[str]:
    """An input column that bears a result's name is kept under another."""
    taken = {name.casefold() for name in reserved}
    found: list[str] = []
    for name in map(str, names):
        while name.casefold() in taken or name in found:
            name = f"input_{name}"
        found.append(name)
    return found


def beside(identity: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """Identifying columns, then results."""
    identity = identity.set_axis(unreserved(identity.columns, results.columns), axis=1)
    return pd.concat([identity.reset_index(drop=True), results.reset_index(drop=True)], axis=1)


def identity_of(table: Table, column: str | None) -> pd.DataFrame:
    """``column`` is the table's identifier, if it has one."""
    names = pd.DataFrame({} if column is None else {column: table.text(column)}, table.cells.index)
    return beside(names, pd.DataFrame({LINE: names.index})).iloc[:, ::-1]


def identity_in(columns: pd.DataFrame) -> pd.DataFrame:
    """From the columns that stand before the results in an earlier file. Those may be many."""
    others = columns.columns.drop(LINE, errors="ignore")
    column = identifier(Table(columns[others]), others)
    return columns[[name for name in (LINE, column) if name in columns]].reset_index(drop=True)


def row_names(identity: pd.DataFrame) -> list[str] | None:
    """Each row's identifier and line, as far as those are known."""
    text = identity.map(tidy).astype(object)
    names = [text[name] for name in text if name != LINE]
    if LINE not in text:
        return names[0].tolist() if names else None
    return (names[0] + " (line " + text[LINE] + ")" if names else "line " + text[LINE]).tolist()


def earlier_identity(estimator: Any, path: Path) -> pd.DataFrame:
    """The fitted rows' names carry over, unless their file has been sorted or cut since."""
    if not path.is_file():
        return pd.DataFrame()
    earlier = read_table(path, expect=["true_class"]).cells
    classes = [tidy(as_text(str(label))) for label in estimator.classes_]
    classes = [classes[c] for c in record_of(estimator).fit.folds.y]
    if list(earlier.get("true_class", [])) == classes:
        return identity_in(earlier.loc[:, :"true_class"].iloc[:, :-1])
    say(f"note: {path} no longer matches the model, so its rows' names are left out")
    return pd.DataFrame()
