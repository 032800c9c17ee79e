"""Class densities in which the traits are independent, and each has any shape."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jsetclass._arrays import Array, PyTree
from jsetclass._engine import einsum, matmul
from jsetclass.models.data import Rows
from jsetclass.models.ensemble._on_host import split
from jsetclass.models.ensemble._tiles import Started, Tile, by_tiles, repays_compiling
from jsetclass.models.ensemble._view import View

KNOTS = 16
# A row counts for this much at each knot beside its own.
SPILL = 0.25
# Each class is given this many rows that are spread like those of all classes.
PRIOR_ROWS = 1.0


class Histograms(NamedTuple):
    """For each trait, the log of a class's density over that of all rows, linear between knots.

    The knots are quantiles of the residuals from a ``trend`` that all classes share.
    """

    trend: Float[Array, "N 1+q d"]
    knots: Float[Array, "d K"]
    log_ratio: Float[Array, "d K N"]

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

    def start(self, rows: Rows, sent: PyTree = None) -> Started:
        """log f, up to a constant of the row's."""
        if not repays_compiling(len(rows) * self.knots.size):
            return partial(self._on_host, rows)
        return by_tiles(_log_f_of_tile, rows, sent or self, 2 * self.knots.size + len(self.trend))

    def _on_host(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        given, traits, seen = split(rows, len(self.knots))
        residual = (traits - given @ self.trend[0])[..., None]
        passed = np.clip((residual - self.knots[:, :-1]) / np.diff(self.knots), 0, 1)
        rises = np.tensordot(passed * seen[..., None], np.diff(self.log_ratio, axis=1))
        return seen @ self.log_ratio[:, 0] + rises


def _log_f_of_tile(tile: Tile, density: Histograms) -> Float[jax.Array, "T N"]:
    given, traits, seen = tile.split(len(density.knots))
    residual = traits - matmul(density.trend[0].T, given)
    low = density.knots[:, :-1, None]
    passed = jnp.clip((residual[:, None] - low) / (density.knots[:, 1:, None] - low), 0, 1)
    passed = jnp.concatenate([jnp.ones_like(passed[:, :1]), passed], axis=1) * seen[:, None]
    return einsum("jkt,jkn->tn", passed, jnp.diff(density.log_ratio, axis=1, prepend=0))
