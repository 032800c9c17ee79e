"""Finding the rows that are readings of one animal or sample, where no groups were given.

A row that is left out beside its replicates is no new row. A column shows them if it repeats its
values, and either keeps each to one class or is called what an animal's name is called. An
animal's class can change, so the second kind need not be nested in the classes.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jsetclass._checks import listed
from jsetclass._text.names import names_a_kind, names_animals, numbers_the_rows

# A column repeats if it has no more values than this share of its rows.
REPEATING = 0.8
# A mislabelled reading must not hide a column. So rows may differ from their value's usual class,
# at this share of the rate at which all rows differ from the commonest one.
STRAY = 0.05
# Fewer groups than this, or than so many a class, are as likely to be sexes, sites or subspecies.
FEWEST_ANIMALS = 10
ANIMALS_A_CLASS = 2.5
FRACTION = r"[-+]?\d*[.,]\d*[1-9]\d*([eE][-+]?\d+)?"
KINDS_OF_NAME = ("string", "categorical", "integer", "floating")


class Replicates(NamedTuple):
    """The groups that a ``column`` gives. It is ``None`` for a frame's index."""

    column: Any
    groups: Int[np.ndarray, "n"]
    is_sure: bool

    def __str__(self) -> str:
        what = "the index of X" if self.column is None else f"the column {self.column!r}"
        return f"{what} puts the {len(self.groups):,} rows in {self.groups.max() + 1:,} groups"


def _is_nested(value: Int[np.ndarray, "n"], y: Int[np.ndarray, "n"]) -> bool:
    sizes = pd.DataFrame({"value": value, "y": y}).value_counts()
    strays = len(y) - sizes.groupby("value").max().sum()
    return bool(strays <= STRAY * (len(y) - np.bincount(y).max()))


def _are_fractions(distinct: Any) -> bool:
    """Those are measurements, which can repeat within a class too."""
    return bool(pd.Series(distinct[:100]).astype(str).str.fullmatch(FRACTION).mean() > 0.5)


def _replicates_by(name: Any, values: Any, y: Int[np.ndarray, "n"]) -> Replicates | None:
    value, distinct = pd.factorize(values)
    has = value >= 0
    n_classes = len(np.unique(y[has]))
    if not n_classes < len(distinct) <= REPEATING * has.sum():
        return None
    if not names_animals(name) and (_are_fractions(distinct) or not _is_nested(value[has], y[has])):
        return None
    needed = max(FEWEST_ANIMALS, 0 if names_animals(name) else ANIMALS_A_CLASS * n_classes)
    # A row with no value is a group of its own.
    groups = np.where(has, value, len(distinct) + np.cumsum(~has) - 1)
    return Replicates(name, groups, len(distinct) >= needed and not names_a_kind(name))


def replicates_among(columns: Mapping[Any, Any], labels: Any) -> Replicates | None:
    """The likeliest of these columns: a sure one, one that is named so, and then the finest."""
    y = pd.factorize(np.asarray(labels))[0]
    found = filter(None, (_replicates_by(name, values, y) for name, values in columns.items()))
    return max(
        found,
        key=lambda one: (one.is_sure, names_animals(one.column), one.groups.max()),
        default=None,
    )


def _could_name_animals(name: Any, column: pd.Series) -> bool:
    """A trait can be nested in the classes merely by telling them apart, so it takes more signs."""
    if names_animals(name):
        return True
    if column.dtype.kind not in "iufO" or pd.api.types.infer_dtype(column) not in KINDS_OF_NAME:
        return False
    if column.dtype.kind == "O":
        return column.nunique() >= 2 * FEWEST_ANIMALS
    values = column.to_numpy(float, na_value=np.nan)
    firsts = column[np.append(True, values[1:] != values[:-1])]
    return len(firsts) <= REPEATING * len(values) and numbers_the_rows(name, firsts)


def replicates_in(frame: pd.DataFrame, labels: np.ndarray) -> Replicates | None:
    """By a frame's index, or by a column of it."""
    columns = {name: column for name, column in frame.items() if _could_name_animals(name, column)}
    return replicates_among(
        columns | ({} if frame.index.is_unique else {None: frame.index}), labels
    )


def with_lone_groups_split(groups: Int[np.ndarray, "n"], labels: Any) -> tuple[np.ndarray, str]:
    """Groups that were not asked for must leave each class something to fit on. And what to say."""
    count = pd.Series(groups).groupby(np.asarray(labels)).agg(["nunique", "size"])
    lone = count.index[(count["nunique"] == 1) & (count["size"] > 1)]
    if not len(lone):
        return groups, ""
    alone = np.where(np.isin(labels, lone), -1 - np.arange(len(groups)), groups)
    return pd.factorize(alone)[0], (
        f". The class {listed(lone)} is a single group, so its rows are left out one by one, and "
        "its rate may be too good"
    )
