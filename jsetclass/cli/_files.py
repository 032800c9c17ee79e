"""Reading a file as the flags say, and as a model remembers that its own table was read."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jsetclass._checks import listed
from jsetclass._text.cells import folded
from jsetclass.cli._inputs import READING
from jsetclass.cli._messages import say
from jsetclass.io import Table, read_table


def read(
    path: Path,
    given: dict[str, Any],
    expect: Iterable[Any],
    faults: list[str] | None = None,
    usual: Mapping[str, Any] | None = None,
) -> Table:
    """``usual`` is how the fitted table was read. The flags that are ``given`` come before it."""
    usual = usual or {}
    flags = {name: given[name] for name in READING if name in given}
    na, not_na = flags.get("na", []), flags.get("not_na", [])
    remembered = [text for text in usual.get("na", ()) if text not in (*na, *not_na)]
    if remembered:
        say(f"note: as in the fitted table, {listed(remembered)} is an empty cell; see --not-na")
    flags["na"] = [*na, *remembered]
    flags["not_na"] = [*not_na, *(text for text in usual.get("not_na", ()) if text not in na)]
    # Other layouts show in the names that the model expects, and a new file may have any of them.
    flags.setdefault("layout", "wide" if usual.get("layout") == "wide" else "auto")
    table = read_table(path, expect=expect, usual=usual, faults=faults, **flags)
    for text in table.notes:
        say(f"note: {text}")
    return table


def as_fitted(cells: pd.DataFrame, usual: Mapping[str, Any]) -> Table:
    """Cells of text, to be read as the fitted table's were."""
    missing, not_missing = (frozenset(map(folded, usual.get(key, ()))) for key in ("na", "not_na"))
    return Table(cells, missing=missing, not_missing=not_missing, percent=usual.get("percent"))


def note(table: Table, text: str) -> None:
    """Say a choice that was made about the table, and keep it for the report."""
    table.notes.append(text)
    say(text)


def remember_reading(
    estimator: Any, given: dict[str, Any], table: Table, columns: Iterable[str]
) -> None:
    """Have a fitted estimator keep the flags for reading, and how ``columns`` were spelled."""
    usual = {name: given[name] for name in READING if given.get(name)}
    if percent := {name: one for name in columns if (one := table.one_percent(name))}:
        usual["percent"] = percent
    units = {name: unit for name in columns if (unit := table.unit(name))}
    estimator.reading_ = usual | {"units": units}
