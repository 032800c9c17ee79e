"""A file's columns as covariates and as probabilities."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jsetclass._checks import listed
from jsetclass.io.tables._table import Table

PREFIXES = ("p_", "prob_", "proba_", "probability_", "")


def is_numeric(table: Table, name: str) -> bool:
    """Whether most of a column's cells are numbers. The rest are then slips, to be reported."""
    values, faults = table.parsed(name)
    kinds = faults.value_counts().items()
    nearly = sum(n for why, n in kinds if re.search("ambiguous|decimal mark|another unit", why))
    return bool(values.count() + nearly >= max(len(faults) - nearly, 1))


def as_categories(table: Table, name: str, known: list[Any]) -> pd.Series:
    """A column's labels as the categories that a model knows, which may be numbers or booleans."""
    spelled = {str(category).casefold().removesuffix(".0"): category for category in known}
    return table.labels(name).map(
        lambda label: spelled.get(label.casefold().removesuffix(".0"), label)
    )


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
            # With no prefix to go by, other columns are classes only if the rows need them to reach
            # 1.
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
