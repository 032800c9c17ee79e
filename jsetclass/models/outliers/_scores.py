"""Outlier p-values of new rows, and which measurements make a row an outlier."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass.models.conjugate import ClosedForm, Position, placed_in
from jsetclass.models.data import Bounds, Rows, evenly_spaced, patterns, with_constant
from jsetclass.models.outliers._fit import Reference

# A value this many sd from every class's mean is odd whatever the other traits say.
OUT_OF_RANGE = 5.0
# Traits are blamed until no more than this share of the outliers remains without them.
UNEXPLAINED = 0.1
MOST_BLAMED = 12


class OutlierScore(NamedTuple):
    """Distances come from ``classes``. With no ``reference`` they get the model's own F test."""

    classes: ClosedForm
    reference: Reference | None

    def _tail(self, at: Position) -> Float[np.ndarray, "*cells"]:
        distance = at.distance()
        if self.reference is None:
            return distance.tail()
        p = self.reference.tail(distance.score())
        # The reference rows had more traits. They may excuse a row with fewer, but not convict it.
        return p if at.k == self.classes.d else np.maximum(p, distance.tail())

    def p_values(self, rows: Rows, bounds: Bounds | None = None) -> Float[np.ndarray, "n N"]:
        p = np.empty((len(rows), len(self.classes.df)))
        for tile, at in self.classes.positions(rows):
            p[tile] = self._tail(at)
        if bounds:
            censored = np.flatnonzero(bounds.cells.any(axis=1))
            for c in range(p.shape[1]):
                one = self.classes.take(([c],))
                placed = placed_in(
                    one, np.zeros_like(censored), rows[censored], bounds.take(censored)
                )
                p[censored, c] = OutlierScore(one, self.reference).p_values(placed)[:, 0]
        return p

    def outliers(self, rows: Rows, level: float) -> Bool[np.ndarray, "n"]:
        """Whether p < level for every class. The nearest class clears most rows at less cost."""
        found = np.empty(len(rows), bool)
        for tile, at in self.classes.positions(rows):
            nearest = at.in_class(at.distance().score().argmin(axis=-1))
            found[tile] = self._tail(nearest)[..., 0] < level
        found[found] = self.p_values(rows[found]).max(axis=1) < level
        return found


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


def traits_to_blame(outlier_score: OutlierScore, outliers: Rows, level: float) -> list[int]:
    """A few traits without which most of these outliers would be ordinary rows.

    If there are no such few, it gives those that are most often the oddest.
    """
    rows = outliers[evenly_spaced(len(outliers), 300)]
    q = rows.shape[1] - outlier_score.classes.d

    def still_outliers(without: list[int]) -> Rows:
        rest = rows.copy()
        rest[:, q + np.array(without, int)] = np.nan
        return rest[outlier_score.outliers(rest, level)]

    blamed: list[int] = []
    left = rows
    while len(left) > UNEXPLAINED * len(rows):
        if len(blamed) == MOST_BLAMED:
            return blamed[:3]
        blamed.append(int(np.bincount(oddest_trait(outlier_score.classes, left)).argmax()))
        left = still_outliers(blamed)
    # An early choice can be a bystander, which is only correlated with the traits at fault.
    for trait in blamed.copy():
        others = [other for other in blamed if other != trait]
        if others and len(still_outliers(others)) <= UNEXPLAINED * len(rows):
            blamed = others
    return blamed
