"""Outlier p-values of new rows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jsetclass.models.conjugate import ClosedForm, Position
from jsetclass.models.data import Bounds, Rows
from jsetclass.models.strangers._placing import placed_in
from jsetclass.models.strangers._reference import Reference


class Yardstick(NamedTuple):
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
            boxed = np.flatnonzero(bounds.cells.any(axis=1))
            for c in range(p.shape[1]):
                one = self.classes.take(([c],))
                placed = placed_in(one, np.zeros_like(boxed), rows[boxed], bounds.take(boxed))
                p[boxed, c] = Yardstick(one, self.reference).p_values(placed)[:, 0]
        return p

    def strangers(self, rows: Rows, level: float) -> Bool[np.ndarray, "n"]:
        """Whether p < level for every class. The nearest class clears most rows at less cost."""
        found = np.empty(len(rows), bool)
        for tile, at in self.classes.positions(rows):
            nearest = at.in_class(at.distance().score().argmin(axis=-1))
            found[tile] = self._tail(nearest)[..., 0] < level
        found[found] = self.p_values(rows[found]).max(axis=1) < level
        return found
