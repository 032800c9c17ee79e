"""Long tables, with a line for each measurement, turned into a row for each animal."""

from dataclasses import replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from jsetclass._checks import listed
from jsetclass._text import names
from jsetclass._text.cells import folded
from jsetclass.io.tables._columns import is_numeric
from jsetclass.io.tables._headers import matches, with_distinct_names
from jsetclass.io.tables._table import Table

# A table with more numeric columns than this is wide, unless its user says otherwise.
MOST_NUMERIC_COLUMNS = 8
# A wing and a bill differ far more than two seasons or the sexes do: this is the least share of
# the values' variance that must lie between the kinds of measurement.
UNLIKE_QUANTITIES = 0.8
MOST_KEY_COLUMNS = 3


class LongColumns(NamedTuple):
    """The columns that say which measurement a line holds and its value, and the signs of that.

    ``named`` counts the expected columns among the measurements. The fields compare in the order
    of their weight.
    """

    named: int
    by_header: bool
    is_crossed: bool
    between_share: float
    measurement: str
    value: str

    @property
    def is_sure(self) -> bool:
        return self.named > 0 or self.by_header


def _between_share(values: pd.Series, kinds: pd.Series) -> float:
    """On a scale of logarithms, so that the largest trait's spread does not drown the rest."""
    values = values.dropna()
    values = np.log(values) if (values > 0).all() else values
    within = (values - values.groupby(kinds).transform("mean")).var()
    return float(1 - within / values.var()) if values.var() > 0 else 0.0


def _is_crossed(table: Table, kinds: pd.Series, expected: set[str]) -> bool:
    """Whether each kind occurs in several classes, as a measurement does and an animal does not."""
    labels = [table.text(name) for name in table.cells.columns if folded(name) in expected]
    return all(label.groupby(kinds).nunique().min() > 1 for label in labels)


def _name_measures(kinds: pd.Series) -> bool:
    """Such as height and width."""
    distinct = kinds.unique()
    if not 1 < len(distinct) <= len(kinds) / 2:
        return False
    return all(set(names.words_of(kind)) & names.MEASURES for kind in distinct)


def _likeliest(table: Table, expected: set[str], asked: bool) -> LongColumns | None:
    free = [name for name in table.cells.columns if folded(name) not in expected]
    numeric = []
    for name in free:
        numeric += [name] * is_numeric(table, name)
        if len(numeric) > MOST_NUMERIC_COLUMNS and not asked:
            return None
    absent = expected - set(map(folded, table.cells.columns))
    values = [name for name in numeric if not names.names_a_row(name)]
    found = []
    for measurement, value in product([name for name in free if name not in values], values):
        kinds = table.text(measurement)
        named = matches(kinds.unique(), absent) if absent else 0
        by_header = folded(measurement) in names.WHAT_WAS_MEASURED and folded(value) in names.VALUES
        by_header = by_header or (len(values) == 1 and _name_measures(kinds))
        if named or 1 < kinds.nunique() <= len(kinds) / (1 if by_header else 2):
            is_meant = asked or named or by_header
            crossed = bool(is_meant or len(values) == 1) and _is_crossed(table, kinds, expected)
            share = _between_share(table.parsed(value)[0], kinds) if is_meant or crossed else 0.0
            found.append(LongColumns(named, by_header, crossed, share, measurement, value))
    return max(found, default=None)


def _animals(text: pd.DataFrame, kinds: pd.Series) -> pd.Series | None:
    """Each line's animal, by the fewest columns within which no measurement comes twice."""
    if kinds.is_unique:
        return pd.Series(0, kinds.index)
    for size in range(1, MOST_KEY_COLUMNS + 1):
        keys = (text.groupby(list(key), sort=False).ngroup() for key in combinations(text, size))
        fitting = [
            animals
            for animals in keys
            if animals.nunique() <= 0.75 * len(animals)
            and not pd.concat([animals, kinds], axis=1).duplicated().any()
        ]
        if fitting:
            return min(fitting, key=pd.Series.nunique)
    return None


def _why_no_animals(text: pd.DataFrame, kinds: pd.Series) -> str:
    by_all = text.groupby(list(text)).ngroup() if text.shape[1] else pd.Series(0, text.index)
    twice = pd.concat([by_all, kinds], axis=1).duplicated(keep=False)
    if 0 < twice.mean() < 0.5:
        return (
            f"line {listed(kinds.index[twice])} give one animal the same measurement twice; keep "
            "one line of each, or add a column that numbers the occasions"
        )
    return "no column tells which lines belong to one animal; add one, such as a ring number"


def _by_animal(text: pd.Series, animals: pd.Series, must_agree: bool) -> pd.Series:
    """A column's one value for each animal. Values that differ are all kept, in one cell."""
    said = pd.DataFrame({"animal": animals, "text": text})[text != ""].drop_duplicates()
    said = said[~said.assign(text=said["text"].map(folded)).duplicated()]
    if must_agree and (torn := said["animal"].duplicated(keep=False)).any():
        raise ValueError(
            f"column {text.name!r} differs between lines of one animal (line "
            f"{listed(said.index[torn])}); make them agree"
        )
    return said.groupby("animal")["text"].agg("; ".join).reindex(animals.unique(), fill_value="")


def _pivoted(table: Table, long: LongColumns, animals: pd.Series, expected: set[str]) -> Table:
    kinds = table.text(long.measurement)
    lines = pd.DataFrame({"animal": animals, "kind": kinds, "value": table.cells[long.value]})
    traits = lines.pivot(index="animal", columns="kind", values="value")
    traits = traits.reindex(index=animals.unique(), columns=kinds.unique())
    if traits.dtypes.iloc[0].kind not in "iuf":
        traits = traits.astype(object).where(traits.notna(), "")
    others = [
        _by_animal(table.text(name), animals, folded(name) in expected).rename(name).astype(object)
        for name in table.cells.columns.drop([long.measurement, long.value])
    ]
    cells = pd.concat([*others, traits], axis=1).set_axis(animals.drop_duplicates().index)
    table.notes.append(
        f"the table is long, so each {long.measurement!r} became a column of its {long.value!r}, "
        f"with a row for each of {len(cells):,} animals under the number of its first line; to "
        "read it as it stands, give --layout wide"
    )
    return replace(table, cells=with_distinct_names(cells, table.notes))


def widened(table: Table, expected: set[str], asked: bool) -> Table:
    """The table with a row for each animal, if it is ``asked`` to be long or plainly is."""
    long = _likeliest(table, expected, asked)
    if long is None and asked:
        raise ValueError(
            "--layout long needs a column that names each line's measurement, and one with its "
            "value; call them 'measurement' and 'value', or leave the flag out"
        )
    if long is None or not (asked or long.is_sure or long.is_crossed):
        return table
    is_plain = asked or long.is_sure or long.between_share >= UNLIKE_QUANTITIES
    kinds = table.text(long.measurement)
    others = table.cells.columns.drop([long.measurement, long.value])
    text = pd.DataFrame({name: table.text(name) for name in others}, kinds.index)
    if (animals := _animals(text, kinds)) is not None:
        if is_plain:
            return _pivoted(table, long, animals, expected)
        labels = [text[name] for name in others if folded(name) in expected]
        is_repeated = set(names.words_of(long.measurement)) & names.OCCASIONS
        if not is_repeated and all(label.groupby(animals).nunique().max() == 1 for label in labels):
            raise ValueError(
                f"each animal seems to have a line of {long.value!r} for each "
                f"{long.measurement!r}: {listed(kinds.unique(), 4)}. If those are several traits, "
                "give --layout long; if they are readings of one, give --layout wide"
            )
    if not is_plain:
        return table
    cause = (
        f"{long.value!r} holds {listed(kinds.unique(), 4)} in turn, as {long.measurement!r} "
        f"says, but {_why_no_animals(text, kinds)}"
    )
    if asked or long.is_sure:
        raise ValueError(f"the table is long: {cause}. If it is one trait, give --layout wide")
    table.notes.append(f"{long.value!r} is taken as one trait. If the table is long, {cause}")
    return table
