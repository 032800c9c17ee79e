"""Outlier p-values of new rows, and which measurements make a row an outlier."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass.models.conjugate import ClosedForm, Position, placed_in, placed_in_nearest
from jsetclass.models.data import Bounds, Rows, evenly_spaced, patterns, with_constant
from jsetclass.models.outliers._fences import TraitLimits, p_beyond_fence
from jsetclass.models.outliers._fit import Reference

# A value this many sd from every class's mean is odd whatever the other traits say.
OUT_OF_RANGE = 5.0
# Traits are blamed until no more than this share of the outliers remains without them.
UNEXPLAINED = 0.1
MOST_BLAMED = 12


class _DistanceTest(NamedTuple):
    """One distance from each of ``classes``, over the traits that are ``judged``."""

    classes: ClosedForm
    judged: Bool[np.ndarray, "d"]
    reference: Reference | None

    def _positions(self, rows: Rows) -> Iterator[tuple[np.ndarray, Position]]:
        return self.classes.positions(_only(rows, self.judged))

    def _tail(self, at: Position, exact_below: float = np.inf) -> Float[np.ndarray, "*cells"]:
        distance = at.distance()
        if self.reference is None:
            return distance.tail()
        p = self.reference.tail(distance.score(), exact_below)
        # The reference rows had more traits. They may excuse a row with fewer, but not convict it.
        has_all = (distance.k == self.judged.sum()) & (distance.k > 0)
        return p if has_all.all() else np.where(has_all, p, np.maximum(p, distance.tail()))

    def p_values(self, rows: Rows, bounds: Bounds | None = None) -> Float[np.ndarray, "n N"]:
        """A censored cell stands where each class in turn expects it."""
        p = np.empty((len(rows), len(self.classes.df)))
        for tile, at in self._positions(rows):
            p[tile] = self._tail(at)
        if bounds:
            censored = np.flatnonzero(bounds.cells.any(axis=1))
            for c in range(p.shape[1]):
                one = self.classes.take(([c],))
                placed = placed_in(
                    one, np.zeros_like(censored), rows[censored], bounds.take(censored)
                )
                p[censored, c] = self._replace(classes=one).p_values(placed)[:, 0]
        return p

    def are_far(self, rows: Rows, level: float) -> Bool[np.ndarray, "n"]:
        """Whether each row's p-value is below ``level`` in its nearest class."""
        far = np.zeros(len(rows), bool)
        for tile, at in self._positions(rows):
            score = at.distance().score()
            far[tile] = self._tail(at.in_class(score.argmin(axis=-1)), level)[..., 0] < level
        return far


def _only(rows: Rows, traits: Bool[np.ndarray, "d"]) -> Rows:
    """The rows with the other traits missing."""
    if traits.all():
        return rows
    rows = rows.copy()
    rows[:, rows.shape[1] - len(traits) + np.flatnonzero(~traits)] = np.nan
    return rows


class OutlierScore(NamedTuple):
    """A row's p-value in a class is the lesser of two: by its distance, and by the fences.

    Attributes:
        classes: what distances are measured from.
        reference: the distances of left-out rows. Without it, they get the model's own F test.
        limits: the fences, if the model has any.
    """

    classes: ClosedForm
    reference: Reference | None
    limits: TraitLimits | None

    def of_classes(self, own: Bool[np.ndarray, "N"]) -> "OutlierScore":
        limits = self.limits and self.limits._replace(has=self.limits.has[own])
        return OutlierScore(self.classes.take((own,)), self.reference, limits)

    def _tests(self) -> Iterator[tuple[np.ndarray, Bool[np.ndarray, "d"], _DistanceTest]]:
        """The classes that have the same traits, those traits, and the test of their distances."""
        lacks = np.zeros((len(self.classes.df), self.classes.d), bool)
        in_distance = ~lacks[0]
        if self.limits:
            lacks, in_distance = ~self.limits.has, self.limits.in_distance
        for lacking, own in patterns(lacks):
            test = _DistanceTest(self.classes.take((own,)), in_distance & ~lacking, self.reference)
            yield own, ~lacking, test

    def _reach(self, rows: Rows, bounds: Bounds | None) -> Float[np.ndarray, "n d"]:
        if self.limits is None:
            return np.zeros((len(rows), self.classes.d))
        return self.limits.reach(rows, bounds)

    def p_values(self, rows: Rows, bounds: Bounds | None) -> Float[np.ndarray, "n N"]:
        p = np.empty((len(rows), len(self.classes.df)))
        reach = self._reach(rows, bounds)
        for own, has, test in self._tests():
            by_fences = p_beyond_fence(reach.max(axis=1, where=has, initial=0, keepdims=True))
            p[:, own] = np.minimum(test.p_values(rows, bounds), by_fences)
        return p

    def outliers(self, rows: Rows, bounds: Bounds | None, level: float) -> Bool[np.ndarray, "n"]:
        """Whether p < level for every class. The nearest class clears most rows at less cost."""
        found = np.ones(len(rows), bool)
        for _, _, test in self._tests():
            found &= test.are_far(rows, level)
        found |= p_beyond_fence(self._reach(rows, bounds).max(axis=1)) < level
        bounds = bounds and bounds.take(found).if_any()
        found[found] = self.p_values(rows[found], bounds).max(axis=1) < level
        return found

    def oddest_trait(self, rows: Rows, bounds: Bounds | None) -> Int[np.ndarray, "n"]:
        """Each row's trait that is furthest beyond its fence, or else oddest by the distances."""
        reach = self._reach(rows, bounds)
        rows = placed_in_nearest(self.classes, rows, bounds) if bounds else rows
        rows = _only(rows, self.limits.in_distance) if self.limits else rows
        by_distance = _oddest_by_distance(self.classes, rows)
        return np.where(reach.max(axis=1) > 1, reach.argmax(axis=1), by_distance)


def _oddest_by_distance(classes: ClosedForm, rows: Rows) -> Int[np.ndarray, "n"]:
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


def traits_to_blame(
    score: OutlierScore, outliers: Rows, bounds: Bounds | None, level: float
) -> list[int]:
    """A few traits without which most of these outliers would be ordinary rows.

    If there are no such few, it gives those that are most often the oddest.
    """
    some = evenly_spaced(len(outliers), 300)
    rows = outliers[some]
    rows = placed_in_nearest(score.classes, rows, bounds.take(some)) if bounds else rows

    def still_outliers(without: list[int]) -> Rows:
        rest = _only(rows, ~np.isin(np.arange(score.classes.d), without))
        return rest[score.outliers(rest, None, level)]

    blamed: list[int] = []
    left = rows
    while len(left) > UNEXPLAINED * len(rows):
        if len(blamed) == MOST_BLAMED:
            return blamed[:3]
        blamed.append(int(np.bincount(score.oddest_trait(left, None)).argmax()))
        left = still_outliers(blamed)
    # An early choice can be a bystander, which is only correlated with the traits at fault.
    for trait in blamed.copy():
        others = [other for other in blamed if other != trait]
        if others and len(still_outliers(others)) <= UNEXPLAINED * len(rows):
            blamed = others
    return blamed
