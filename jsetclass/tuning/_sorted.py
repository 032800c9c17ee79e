"""The rows' intervals of b, sorted once: as order statistics, and as the steps of a rate."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass._arrays import Array, Labels, namespace
from jsetclass._engine import running, segment_sum, sorted_with, take
from jsetclass.metrics._weights import class_counts
from jsetclass.tuning._intervals import Intervals
from jsetclass.tuning._rule import is_usable, log_width, rounding_of


class Thresholds(NamedTuple):
    """Thresholds >= 0 in ascending order, within each ``part`` if they have any, and their rows.

    The methods take a number for each part, or with no parts any number of them. Where there is no
    such threshold they give 0.
    """

    values: Float[Any, "n"]
    rows: Int[Any, "n"]
    sizes: Int[Any, "parts"]
    part: Int[Any, "n"] | None = None

    @classmethod
    def of(cls, values: Float[Array, "n"]) -> "Thresholds":
        xp, n = namespace(values), len(values)
        values, numbers = sorted_with(values, xp.arange(1, n + 1))
        return cls(values, numbers - 1, xp.array([n]))

    def in_parts(self, part: Int[Array, "n"], size: int) -> "Thresholds":
        """By each row's ``part``."""
        part = part[self.rows]
        # NumPy sorts integers of up to 16 bits in linear time.
        order = part.astype(np.min_scalar_type(size)).argsort(stable=True)
        return Thresholds(
            self.values[order], self.rows[order], class_counts(part, size), part[order]
        )

    def _at(self, place: Any) -> Float[Array, "K"]:
        xp, place = namespace(self), place.astype(int).clip(max=self.sizes - 1)
        starts = xp.cumsum(self.sizes) - self.sizes
        return xp.where(place >= 0, self.values[(starts + place).clip(0)], 0)

    def quantile(self, may_lose: Float[Array, "K"], weight: Any = None) -> Float[Array, "K"]:
        """The largest with at most so many rows below it; or with no parts, so much ``weight``."""
        xp = namespace(self)
        if weight is None:
            return self._at(xp.floor(may_lose))
        lost = running(xp.add, weight[self.rows]).searchsorted(may_lose, "right")
        return self._at(xp.where(may_lose < 0, -1, lost))

    def last_below(self, limit: Float[Array, "K"]) -> Float[Array, "K"]:
        if self.part is None:
            return self._at(self.values.searchsorted(limit) - 1)
        is_below = self.values < take(limit, self.part)
        return self._at(segment_sum(is_below.astype(int), self.part, len(limit)) - 1)


class Steps(NamedTuple):
    """A rate as a step function of b, to be weighed in any way.

    It has the ``ends`` of the rows' intervals, in order from 0 to inf, and what changes at each.
    A row of class c stops missing past its low end, which is the change 1 + N + c, and starts again
    past its high end, which is 1 + c.
    """

    ends: Float[Any, "M"]
    changes: Int[Any, "M"]
    at_zero: Float[Any, "N"]  # the rows that miss at b = 0

    @classmethod
    def of(cls, intervals: Intervals, y: Labels, n_classes: int) -> "Steps":
        xp, (low, high) = namespace(intervals), intervals
        ever = (low < high) & (high >= 0)
        late = ever & (low >= 0)
        changes = xp.concatenate([(y + 1 + n_classes) * late, (y + 1) * (ever & (high < np.inf))])
        ends, changes = sorted_with(xp.concatenate([low, high]), changes)
        ends = xp.pad(ends, 1, constant_values=(0, np.inf))
        return cls(ends, xp.pad(changes, 1), segment_sum(1.0 * (late | ~ever), y, n_classes))

    def _added(self, weight: Float[Array, "N"]) -> Float[Any, "M+1"]:
        """The weight that is missed before each change and after the last, less that at b = 0."""
        xp = namespace(self, weight)
        by_change = xp.concatenate([0 * weight[:1], weight, -weight])
        return xp.pad(running(xp.add, take(by_change, self.changes)), (1, 0))

    def rates(self, weight: Float[np.ndarray, "N"], b: Float[np.ndarray, "B"]) -> np.ndarray:
        """``weight`` is that of one row of each class. The rows together weigh 1."""
        unit = weight.max()  # in which rows that count alike are counted exactly
        return self.at_zero @ weight + unit * self._added(weight / unit)[self.ends.searchsorted(b)]

    def best_plateau(self, weight: Float[Array, "N"], total: Any, eps: Any) -> tuple[Any, Any]:
        """The ends of the widest of the plateaus with the least rate."""
        xp, ends, added = namespace(self, weight), self.ends, self._added(weight)
        lightest = xp.where(weight > 0, weight, 1).min()
        same = xp.minimum(2 * rounding_of(weight) * total, lightest / 2)
        # Equal ends are one step, and steps with equal rates one plateau.
        differs = ends[1:] != ends[:-1]
        rate = added[running(xp.maximum, xp.arange(len(ends)) * xp.append(True, differs))]
        closes = xp.append(differs & (abs(added[1:] - rate) > same)[:-1], True)
        lower = xp.pad(running(xp.maximum, xp.where(closes, ends, 0))[:-1], (1, 0))
        rate = xp.where(closes & is_usable(lower, ends, eps, xp), rate, np.inf)
        best = xp.where(rate <= rate.min() + same, log_width(lower, ends, xp), -np.inf).argmax()
        return lower[best], ends[best]
