"""A file's columns as covariates, as ordinal traits and as probabilities."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jsetclass._checks import listed
from jsetclass._text.cells import TURNED_INTO_A_DATE, folded
from jsetclass.io.tables._table import Table

DAYS_IN_A_MONTH = 31
PREFIXES = ("p_", "prob_", "proba_", "probability_", "")


def is_numeric(table: Table, name: str) -> bool:
    """Whether most of a column's cells are numbers. The rest are then slips, to be reported."""
    values, faults = table.parsed(name)
    kinds = faults.value_counts()
    nearly = sum(
        n for why, n in kinds.items() if re.search("ambiguous|decimal mark|another unit", why)
    )
    # Whole numbers survive where a spreadsheet turns the others into dates. A column of true dates
    # has no numbers among them, or else years and day counts, which no month has as days.
    if values.count() > 1 and values.median() <= DAYS_IN_A_MONTH:
        nearly += kinds.get(TURNED_INTO_A_DATE, 0)
    return bool(values.count() + nearly >= max(len(faults) - nearly, 1))


def _as_known(labels: pd.Series, known: list[Any]) -> pd.Series:
    spelled = {folded(category).removesuffix(".0"): category for category in known}
    exact = {str(category): category for category in known}
    meant = {
        label: exact.get(label, spelled.get(folded(label).removesuffix(".0"), label))
        for label in labels.dropna().unique()
    }
    return labels.map(meant)


def as_categories(
    table: Table, name: str, known: list[Any], may_be_empty: bool = False
) -> pd.Series:
    """A column's labels as the categories that a model knows, which may be numbers or booleans."""
    return _as_known(table.labels(name, may_be_empty), known)


def as_categorical_trait(table: Table, name: str, known: list[Any]) -> pd.Series:
    """As ``as_categories``, but a cell may be empty, and spellings may differ by letter case."""
    text = table.text(name)
    empty = [spelling for spelling in text.unique() if folded(spelling) in table.empty_labels]
    return _as_known(text.mask(text.isin(empty)), known)


def as_ranks(table: Table, name: str, ranks: list[Any] | None) -> pd.Series:
    """A column as ordered categories: these, or else its own numbers."""
    if ranks is None:
        if not is_numeric(table, name):
            raise ValueError(
                f"the column {name!r} holds no numbers to put in order; name its values from the "
                f"lowest up, as in --ordinal {name}=low,medium,high"
            )
        numbers = table.numbers(name)
        return numbers.astype(pd.CategoricalDtype(np.unique(numbers.dropna()), ordered=True))
    if all(type(rank) in (int, float) for rank in ranks):
        return table.numbers(name)
    text = table.text(name)
    spelled = {folded(rank): number for number, rank in enumerate(ranks)}
    values, faults = table.parsed(name)
    codes = text.map(folded).map(spelled)
    if (unknown := codes.isna() & (values.notna() | text.index.isin(faults.index))).any():
        raise ValueError(
            f"column {name!r}, line {unknown.idxmax()}: {text[unknown.idxmax()]!r} is not on this "
            f"ordinal trait's scale; use one of {listed(ranks, 20)}, or leave the cell empty"
        )
    codes = codes.fillna(-1).astype(int)
    return pd.Series(pd.Categorical.from_codes(codes, ranks, ordered=True), text.index, name=name)


def probability_columns(
    table: Table, labels: Collection[str], taken: Collection[str]
) -> dict[str, str]:
    """Class -> column. Columns are named by class, bare or all behind one prefix such as ``p_``."""
    spelled = {label.casefold(): label for label in labels}
    for prefix in PREFIXES:
        names = [
            name
            for name in table.cells.columns
            if name not in taken and name.casefold().startswith(prefix)
        ]
        found = {
            spelled.get(name[len(prefix) :].casefold(), name[len(prefix) :]): name for name in names
        }
        if all(label in found for label in labels):
            ours = {label: name for label, name in found.items() if label in labels}
            if prefix:
                return found
            # With no prefix, other columns are classes only if the rows need them to reach 1.
            short = np.any(sum(table.numbers(name) for name in ours.values()) < 0.98)
            return {
                label: name
                for label, name in found.items()
                if label in ours or (short and table.parsed(name)[0].between(0, 1).all())
            }
    raise ValueError(
        "the file needs a column of probabilities for each of the classes "
        f"{listed(sorted(labels))}, named by the class, bare or as p_CLASS; its columns are "
        f"{listed(table.cells.columns, 40)}"
    )
