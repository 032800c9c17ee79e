"""A shifted log for each trait, which makes skewed classes more nearly normal.

The log is taken of the distance from an origin beyond the trait's least or greatest value. The
origin is placed by the rows and not at zero, so degrees Celsius and Fahrenheit give one result.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass.models.data import evenly_spaced

# The origin's distance from the rows, as a share of their range. A negative one lies above them.
OFFSETS = np.array([0.003, 0.02, 0.1, 0.4, 1.5, -0.003, -0.02, -0.1, -0.4, -1.5])
# A transform must raise the log likelihood by this much.
LEAST_GAIN = 2.0
MOST_ROWS = 1000


class Transform(NamedTuple):
    """log(1 + bend * u) / bend, of u = (x - start) / length from 0 to 1, and straight beyond that.

    A ``bend`` of 0 leaves the trait as it is. The result is then standardised.
    """

    start: Float[np.ndarray, "d"]
    length: Float[np.ndarray, "d"]
    bend: Float[np.ndarray, "d"]
    centre: Float[np.ndarray, "d"]
    spread: Float[np.ndarray, "d"]

    def apply(self, X: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        u = (X - self.start) / self.length
        if self.bend.any():
            inside = np.clip(u, 0, 1)
            u = _bent(inside, self.bend) + (u - inside) / (1 + self.bend * inside)
        return (u - self.centre) / self.spread


def _bent(u: Float[np.ndarray, "n d"], bend: Float[np.ndarray, "#d"]) -> Float[np.ndarray, "n d"]:
    return np.where(bend == 0, u, np.log1p(bend * u) / np.where(bend == 0, 1, bend))


def _best_bends(u: Float[np.ndarray, "n d"], y: Int[np.ndarray, "n"]) -> Float[np.ndarray, "d"]:
    """By the likelihood of normal classes with one variance, trait by trait."""
    order = np.argsort(y, kind="stable")
    starts = np.flatnonzero(np.diff(y[order], prepend=-1))
    seen = ~np.isnan(u[order])
    u = np.nan_to_num(u[order])
    count = np.add.reduceat(seen, starts, dtype=float)
    freedom = np.maximum(count - 1, 0).sum(axis=0)

    def log_likelihood(values: np.ndarray, log_slope: np.ndarray | float) -> np.ndarray:
        between = np.add.reduceat(values, starts) ** 2 / np.maximum(count, 1)
        total = np.sum(values**2, axis=0)
        within = total - between.sum(axis=0) + 1e-9 * total + 1e-300
        return freedom * (log_slope - np.log(within) / 2)

    bends = np.where(OFFSETS > 0, 1 / OFFSETS, -1 / (1 - OFFSETS))
    found = [log_likelihood(u, 0.0) + LEAST_GAIN]
    for bend in bends:
        logs = np.log1p(bend * u)
        mean_log = logs.sum(axis=0) / np.maximum(count.sum(axis=0), 1)
        found.append(log_likelihood(logs / bend, -mean_log))
    return np.append(0.0, bends)[np.argmax(found, axis=0)]


def fit_transform(X: Float[np.ndarray, "n d"], y: Int[np.ndarray, "n"], bent: bool) -> Transform:
    """Each trait needs a value in some row. Unless ``bent``, it only standardises."""
    start = np.nanmin(X, axis=0)
    length = np.nanmax(X, axis=0) - start
    length[length < 1e-9] = 1
    u = (X - start) / length
    some = evenly_spaced(len(y), MOST_ROWS)
    bend = _best_bends(u[some], y[some]) if bent else np.zeros_like(start)
    values = _bent(u, bend) if bend.any() else u
    mean, sd = (np.nanmean, np.nanstd) if np.isnan(u).any() else (np.mean, np.std)
    spread = sd(values, axis=0)
    return Transform(start, length, bend, mean(values, axis=0), np.where(spread > 1e-9, spread, 1))
