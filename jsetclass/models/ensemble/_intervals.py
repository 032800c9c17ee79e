"""Censored cells as numbers. The ensemble is no density, and cannot integrate over an interval."""

import numpy as np

from jsetclass.models.data import Bounds, Rows

# All in standard units. A one-sided interval's point lies this far beyond its limit, so that <2, 2
# and >2 stay in order.
BEYOND_A_LIMIT = 0.02
# A point cannot stand for an interval that holds this share of the fitted values this far from it.
FAR = 1.0
MOST_FAR = 0.1


def as_points(rows: Rows, bounds: Bounds | None, fitted: Rows | None = None) -> Rows:
    """Each interval becomes its middle or its limit; or a missing value, if it is too wide.

    ``fitted`` are rows that have been through this already. By default they are these rows.
    """
    if bounds is None:
        return rows
    open_side = 1.0 * np.isinf(bounds.high) - np.isinf(bounds.low)
    rows = np.where(bounds.cells, bounds.marks() + BEYOND_A_LIMIT * open_side, rows)
    for j in np.flatnonzero(bounds.cells.any(axis=0)):
        values = np.sort((rows if fitted is None else fitted)[:, j])
        values = values[~np.isnan(values)]
        own = np.flatnonzero(bounds.cells[:, j])
        ends = [bounds.low[own, j], rows[own, j] - FAR, rows[own, j] + FAR, bounds.high[own, j]]
        below = np.searchsorted(values, ends)
        far = np.maximum(below[1] - below[0], 0) + np.maximum(below[3] - below[2], 0)
        rows[own[far > MOST_FAR * len(values)], j] = np.nan
    return rows
