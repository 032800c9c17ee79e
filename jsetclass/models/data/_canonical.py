"""An order of a table's rows that follows from their values alone.

A method that splits or samples rows in this order gives the same answer however the table is
sorted, whatever its classes and groups are called, and in any units.
"""

import numpy as np
from jaxtyping import Float, Int, UInt64

from jsetclass._groups import Groups


def _hashed(numbers: np.ndarray) -> UInt64[np.ndarray, "n"]:
    """The output function of SplitMix64 (Steele, Lea & Flood 2014)."""
    z = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def _summed_by(labels: Int[np.ndarray, "n"], keys: UInt64[np.ndarray, "n"]) -> np.ndarray:
    """For each row, a key of all the rows that have its label."""
    total = np.zeros(labels.max() + 1, np.uint64)
    np.add.at(total, labels, _hashed(keys))
    return total[labels]


def canonical_order(
    values: Float[np.ndarray, "n width"], y: Int[np.ndarray, "n"], groups: Groups
) -> Int[np.ndarray, "n"]:
    """Sort the rows by a hash of their ranks in each column; copies by their class and group.

    The first key is also blind to the order of the columns. The second parts the rows that differ
    only in which column has which rank.
    """
    in_any_column = np.zeros(len(y), np.uint64)
    by_column = np.zeros(len(y), np.uint64)
    for column in values.T:
        rank = _hashed(np.unique(column, return_inverse=True)[1])
        in_any_column += rank
        by_column = _hashed(by_column + rank)
    of_class = _summed_by(y, by_column)
    keys = [of_class, by_column, in_any_column]  # the last one counts first
    if groups is not None:
        # Groups that are copies of each other can stand in either order, if all their rows do.
        keys = [groups, _summed_by(groups, by_column + of_class), *keys]
    return np.lexsort(keys)
