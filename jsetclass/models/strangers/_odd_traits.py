"""Which measurements make a row a stranger."""

import numpy as np
from jaxtyping import Float, Int

from jsetclass.models.conjugate import ClosedForm
from jsetclass.models.data import Rows, evenly_spaced, patterns, with_constant
from jsetclass.models.strangers._yardstick import Yardstick

# A value this many sd from every class's mean is odd whatever the other traits say.
OUT_OF_RANGE = 5.0
# Traits are blamed until no more than this share of the strangers stays strange without them.
UNEXPLAINED = 0.1
MOST_BLAMED = 12


def oddest_trait(classes: ClosedForm, rows: Rows) -> Int[np.ndarray, "n"]:
    """Each row's trait that is furthest out of every class's range, if any is.

    Otherwise it is the trait without which the row comes nearest to some class.
    """
    q = rows.shape[1] - classes.d
    oddest = np.zeros(len(rows), int)
    for missing, index in patterns(rows):
        seen = np.flatnonzero(~missing)
        if len(seen) == q:
            continue
        outside = np.full((len(index), len(seen) - q), np.inf)
        rest = outside.copy()
        for c in range(len(classes.df)):
            alone, others = _squared_distances(classes, c, rows[index][:, seen], seen, q)
            outside = np.minimum(outside, alone)
            rest = np.minimum(rest, others)
        far = outside.max(axis=1) > OUT_OF_RANGE**2
        oddest[index] = seen[q:][np.where(far, outside.argmax(axis=1), rest.argmin(axis=1))] - q
    return oddest


def _squared_distances(
    classes: ClosedForm, c: int, rows: Rows, seen: Int[np.ndarray, "columns"], q: int
) -> tuple[Float[np.ndarray, "n k"], Float[np.ndarray, "n k"]]:
    """From class c: of each trait alone, and of all the traits but that one."""
    w = np.append(0, seen + 1)
    factor = np.linalg.cholesky(classes.gram[c][np.ix_(w, w)])
    inverse = np.linalg.inv(factor)
    z = with_constant(rows - classes.origin[c, seen]) @ inverse[q + 1 :].T
    spread = factor[q + 1 :, q + 1 :]
    root = inverse[q + 1 :, q + 1 :]
    alone = (z @ spread.T) ** 2 / np.sum(spread**2, axis=1)
    given_others = (z @ root) ** 2 / np.sum(root**2, axis=0)
    others = np.sum(z**2, axis=1, keepdims=True) - given_others
    v = classes.df[c] - classes.d + 1
    return v * alone, v * others


def traits_to_blame(yardstick: Yardstick, strangers: Rows, level: float) -> list[int]:
    """A few traits without which most of these strangers would be ordinary rows.

    If there are no such few, it gives those that are most often the oddest.
    """
    rows = strangers[evenly_spaced(len(strangers), 300)]
    q = rows.shape[1] - yardstick.classes.d

    def still_strange(without: list[int]) -> Rows:
        rest = rows.copy()
        rest[:, q + np.array(without, int)] = np.nan
        return rest[yardstick.strangers(rest, level)]

    blamed: list[int] = []
    left = rows
    while len(left) > UNEXPLAINED * len(rows):
        if len(blamed) == MOST_BLAMED:
            return blamed[:3]
        blamed.append(int(np.bincount(oddest_trait(yardstick.classes, left)).argmax()))
        left = still_strange(blamed)
    # An early choice can be a bystander, which is only correlated with the traits at fault.
    for trait in blamed.copy():
        others = [other for other in blamed if other != trait]
        if others and len(still_strange(others)) <= UNEXPLAINED * len(rows):
            blamed = others
    return blamed
