"""Which of a table's columns are categorical traits, and their codes."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jsetclass import _checks as checks
from jsetclass.models.categories._frequencies import Codes, Frequencies
from jsetclass.models.data import RawTable

MOST_CATEGORIES = 100_000


def checked_columns(columns: Any, table: RawTable) -> Int[np.ndarray, "c"]:
    """The columns of X that are named as categorical, in order, once their codes are checked."""
    n_traits = table.values.shape[1] - table.q
    named = np.array([checks.whole("categorical", one, 0) for one in np.ravel(columns)], int)
    if (named >= n_traits).any():
        raise ValueError(
            f"categorical names column {named.max()}, but X has {n_traits}; number them from 0"
        )
    named = np.unique(named)
    _codes_in(table, named)
    return named


def _codes_in(table: RawTable, columns: Int[np.ndarray, "c"]) -> Codes:
    codes = table.values[:, table.q + columns]
    bad = (codes < 0) | (codes >= MOST_CATEGORIES) | (codes % 1 > 0)
    if table.bounds:
        bad |= table.bounds.cells[:, table.q + columns]
    if bad.any():
        row, trait = np.argwhere(bad)[0]
        raise ValueError(
            f"row {row}, trait {columns[trait]} is no category's code; number the categories "
            f"0, 1, 2, ... below {MOST_CATEGORIES:,}, with NaN for a missing one"
        )
    return codes


class CategoricalTraits(NamedTuple):
    """The categorical ``columns`` of X that are in use, and their frequencies."""

    columns: Int[np.ndarray, "c"]
    frequencies: Frequencies

    @classmethod
    def of(
        cls, table: RawTable, named: Int[np.ndarray, "named"], y: np.ndarray, n_classes: int
    ) -> "CategoricalTraits | None":
        """A column is of no use if it has one category, or if no two rows share one."""
        counts = [
            np.unique(column[~np.isnan(column)], return_counts=True)[1]
            for column in _codes_in(table, named).T
        ]
        columns = named[np.array([len(own) > 1 and own.max() > 1 for own in counts], bool)]
        if not len(columns):
            return None
        return cls(columns, Frequencies.of(_codes_in(table, columns), y, n_classes))

    def codes(self, table: RawTable) -> Codes:
        """Those of a table's rows. A category that fitting did not see is a missing value."""
        return self.frequencies.known(_codes_in(table, self.columns))
