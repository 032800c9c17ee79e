"""Which sets occur, and how large they are."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jsetclass import _checks as checks
from jsetclass._arrays import Array, ArrayLike
from jsetclass._invalid import nan_unless, valid_rows
from jsetclass.metrics._binary import checked_sets
from jsetclass.metrics._weights import class_counts


class SetTable(NamedTuple):
    """How many rows of each true class got each set.

    Attributes:
        sets: the S sets that occur, as booleans (S, N). Smaller sets come first.
        counts: (N, S), by true class and set.
    """

    sets: np.ndarray
    counts: np.ndarray


def size_distribution(sets: ArrayLike) -> Float[Array, "N+1"]:
    """The share of sets of each size. It works under ``jit`` and ``vmap``.

    Args:
        sets: booleans (n, N) that mark the classes in each row's set.

    Returns:
        A share for each size from 0 to N, (N + 1,).

    Examples:
        >>> size_distribution([[True, False], [True, True]]).tolist()
        [0.0, 0.5, 0.5]
    """
    sets = checked_sets(sets)
    if len(sets) == 0:
        raise ValueError("sets has no rows; give at least one")
    shares = class_counts(sets.sum(axis=1), sets.shape[1] + 1) / len(sets)
    return nan_unless(valid_rows(sets).all(), shares)


def set_table(sets: ArrayLike, y: ArrayLike) -> SetTable:
    """A confusion matrix for sets: the true class against the predicted set.

    Args:
        sets: booleans (n, N) that mark the classes in each row's set.
        y: each row's true class number, (n,).

    Returns:
        The sets that occur, and their counts.

    Examples:
        >>> sets = [[True, False], [True, True], [True, False], [False, True]]
        >>> y = [0, 0, 1, 1]
        >>> set_table(sets, y).counts.tolist()
        [[1, 0, 1], [1, 1, 0]]
    """
    sets = checked_sets(sets)
    y = checks.labelled("sets", sets, y)
    # Negated, so that among sets of one size those with low columns sort first.
    _, example, which = np.unique(
        np.packbits(~sets, axis=1), axis=0, return_index=True, return_inverse=True
    )
    counts = np.zeros((sets.shape[1], len(example)), int)
    np.add.at(counts, (y, which.ravel()), 1)
    order = np.argsort(sets[example].sum(axis=1), kind="stable")
    return SetTable(np.asarray(sets[example[order]]), counts[:, order])
