"""Order statistics of the rows' thresholds, from one sort."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass._arrays import Array, namespace
from jsetclass._engine import running, segment_sum, sorted_with, take
from jsetclass.metrics._weights import class_counts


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
