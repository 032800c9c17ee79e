"""The bounds of a table's cells.

Inside ``models``, they have a column for each of the rows' own. A row holds some value within each
of its intervals, so that NaN still means a missing value. No likelihood is computed from that
value.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jsetclass import _checks as checks

Index: TypeAlias = int | np.integer | slice | list[int] | np.ndarray


class Bounds(NamedTuple):
    """Censored values: cells of X that are known only to lie in an interval.

    Attributes:
        low: each cell's lower end (n, d), which may be minus infinity. It is NaN for a cell that is
            a number or a missing value.
        high: each cell's upper end, in the same way.

    Examples:
        >>> below_two = Bounds(low=np.array([[-np.inf, np.nan]]), high=np.array([[2.0, np.nan]]))
        >>> below_two.cells.tolist()
        [[True, False]]
    """

    low: Float[np.ndarray, "n width"]
    high: Float[np.ndarray, "n width"]

    @property
    def cells(self) -> Bool[np.ndarray, "n width"]:
        """Which cells are censored, (n, d)."""
        return ~np.isnan(self.low)

    @property
    def one_sided(self) -> Bool[np.ndarray, "n width"]:
        """Which cells have an infinite end, (n, d)."""
        return np.isinf(self.high - self.low)

    def take(self, where: Index | tuple[Index, ...]) -> "Bounds":
        """Select some rows or cells.

        Args:
            where: a NumPy index.

        Returns:
            Both ends at that index.
        """
        return Bounds(self.low[where], self.high[where])

    def without(self, hidden: Bool[np.ndarray, "#n width"]) -> "Bounds":
        """Take some cells as not censored.

        Args:
            hidden: a mask of those cells, (n, d) or (1, d).

        Returns:
            The bounds, with NaN in those cells.
        """
        return Bounds(np.where(hidden, np.nan, self.low), np.where(hidden, np.nan, self.high))

    def padded(self, first: int) -> "Bounds":
        """Add columns in front that are not censored.

        Args:
            first: how many to add.

        Returns:
            Bounds (n, first + d).
        """
        return Bounds(*(np.pad(end, ((0, 0), (first, 0)), constant_values=np.nan) for end in self))

    def less(self, origin: Float[np.ndarray, "*#n width"]) -> "Bounds":
        """Move both ends to another origin.

        Args:
            origin: what to subtract, (d,) or (n, d).

        Returns:
            The shifted bounds.
        """
        return Bounds(self.low - origin, self.high - origin)

    def if_any(self) -> "Bounds | None":
        """Drop bounds that say nothing.

        Returns:
            These bounds, or ``None`` if no cell is censored.
        """
        return self if self.cells.any() else None

    def marks(self) -> Float[np.ndarray, "n width"]:
        """Where to draw each interval.

        Returns:
            Its middle, or its one finite end, (n, d).
        """
        low = np.where(np.isinf(self.low), self.high, self.low)
        high = np.where(np.isinf(self.high), self.low, self.high)
        return low + (high - low) / 2

    def with_starts(self, rows: Float[np.ndarray, "n width"]) -> Float[np.ndarray, "n width"]:
        """Put a starting value in each interval: near its column's middle, but well inside.

        An interval's own middle or end could lie absurdly far from every row.

        Args:
            rows: the table (n, d).

        Returns:
            A copy with those values.
        """
        rows = np.where(self.cells, np.nan, rows)
        for j in np.flatnonzero(self.cells.any(axis=0)):
            column = rows[:, j]
            cells = self.cells[:, j]
            low, high = own = self.take((cells, j))
            middle = np.median(own.marks()) if np.isnan(column).all() else np.nanmedian(column)
            column[cells] = np.clip(middle, low, high)
            size = np.nanmax(np.abs(column)) or 1.0
            spread = np.nanstd(column / size)
            room = np.minimum(size * (spread if spread > 1e-12 else 1), high - low) / 2
            column[cells] = np.clip(middle, low + room, high - room)
        return rows


def joined_bounds(parts: Sequence[tuple[np.ndarray, Bounds | None]]) -> Bounds | None:
    """Of several tables, one below another. Each comes with its own bounds, if it has any."""
    if not any(bounds for _, bounds in parts):
        return None
    return Bounds(
        *np.hstack([bounds or np.full((2, *rows.shape), np.nan) for rows, bounds in parts])
    )


def checked_bounds(bounds: Any, shape: tuple[int, ...]) -> Bounds | None:
    """A caller's pair (low, high) for traits of this shape; ``None`` if no cell has bounds."""
    if not isinstance(bounds, tuple | list) or [np.shape(end) for end in bounds] != [shape] * 2:
        raise ValueError(f"bounds must be a pair (low, high), each with X's shape {shape}")
    low, high = (np.asarray(checks.numeric("bounds", end), np.float64) for end in bounds)
    is_interval = (low < high) & (np.isfinite(low) | np.isfinite(high))
    if (bad := np.argwhere(~is_interval & ~(np.isnan(low) & np.isnan(high)))).size:
        row, column = bad[0]
        raise ValueError(
            f"bounds has {low[row, column]:g} to {high[row, column]:g} in row {row}, column "
            f"{column}; give low < high with at most one of them infinite, or NaN for both"
        )
    return Bounds(low, high).if_any()
