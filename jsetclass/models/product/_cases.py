"""Rows with fewer traits need other weights. A case is about so many traits present."""

import numpy as np
from jaxtyping import Int

from jsetclass.models.data import Rows

SHARES = np.array([0.15, 0.35, 0.6, 0.85])


def case_of(rows: Rows, d: int) -> Int[np.ndarray, "n"]:
    """d for a complete row, and otherwise the nearest of a few smaller counts."""
    present = np.sum(~np.isnan(rows[:, -d:]), axis=1)
    counts = np.unique(np.round(SHARES * d).clip(1, max(d - 1, 1))).astype(int)
    nearest = counts[np.abs(np.arange(d)[:, None] - counts).argmin(axis=1)]
    return np.append(nearest, d)[present]


def thinned(rows: Rows, d: int, case: int) -> Rows:
    """Rows of a higher case lose traits at random, until they are of this one."""
    lots = np.random.default_rng(case).random((len(rows), d)) + np.isnan(rows[:, -d:])
    hidden = (lots.argsort(axis=1).argsort(axis=1) >= case) & (case_of(rows, d) > case)[:, None]
    return np.where(np.pad(hidden, ((0, 0), (rows.shape[1] - d, 0))), np.nan, rows)
