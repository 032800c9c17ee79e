"""Class densities in which the traits are independent, and each has any shape."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jsetclass.models.data import Rows
from jsetclass.models.ensemble._view import View, split

KNOTS = 16
# A row counts for this much at each knot beside its own.
SPILL = 0.25
# Each class is given this many rows that are spread like those of all classes.
PRIOR_ROWS = 1.0


class Histograms(NamedTuple):
    """For each trait, the log of a class's density over that of all rows, linear between knots.

    The knots are quantiles of the residuals from a ``trend`` that all classes share.
    """

    trend: Float[np.ndarray, "N 1+q d"]
    knots: Float[np.ndarray, "d K"]
    log_ratio: Float[np.ndarray, "d K N"]

    @classmethod
    def of(cls, view: View) -> "Histograms":
        trend = view.shared_trend.copy()
        trend[:, 0] = 0
        n_classes = len(trend)
        values = view.adjusted
        ranks = np.linspace(0, 1, KNOTS)[:, None] * np.maximum(view.seen.sum(axis=0) - 1, 0)
        quantiles = np.take_along_axis(np.sort(values, axis=0), ranks.round().astype(int), axis=0)
        # A trait with few values has few knots. The others lie far beyond, and change nothing.
        knots = np.tile(1e9 * np.arange(1, KNOTS + 1), (view.d, 1))
        counts = np.zeros((view.d, KNOTS + 1, n_classes))
        for j, own in enumerate(map(np.unique, np.nan_to_num(quantiles.T))):
            own = own[np.diff(own, prepend=-np.inf) > 1e-4]
            knots[j, : len(own)] = own
            place = np.interp(values[view.seen[:, j], j], own, np.arange(len(own)))
            cell = place.astype(int) * n_classes + view.y[view.seen[:, j]]
            flat = counts[j].reshape(-1)
            flat += np.bincount(cell, 1 - place % 1, flat.size)
            flat += np.bincount(cell + n_classes, place % 1, flat.size)
        used = (knots < 1e9)[..., None]
        smooth = counts[:, :-1] + SPILL * counts[:, 1:]
        smooth[:, 1:] += SPILL * counts[:, :-2]
        smooth = smooth * used + 1e-9
        overall = smooth.sum(axis=2, keepdims=True) / smooth.sum(axis=(1, 2), keepdims=True)
        ratio = (smooth / overall + PRIOR_ROWS) / (smooth.sum(axis=1, keepdims=True) + PRIOR_ROWS)
        return cls(trend, knots, np.log(ratio) * used)

    def log_f(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        """Up to a constant of the row's."""
        given, traits, seen = split(rows, len(self.knots))
        residual = (traits - given @ self.trend[0])[..., None]
        passed = np.clip((residual - self.knots[:, :-1]) / np.diff(self.knots), 0, 1)
        rises = np.tensordot(passed * seen[..., None], np.diff(self.log_ratio, axis=1))
        return seen @ self.log_ratio[:, 0] + rises
