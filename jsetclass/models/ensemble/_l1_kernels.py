"""Class densities made of heavy-tailed kernels in the L1 distance, along the traits' axes."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jsetclass._arrays import Array, PyTree
from jsetclass._engine import matmul
from jsetclass.models.data import Rows
from jsetclass.models.ensemble._on_host import l1_log_f
from jsetclass.models.ensemble._tiles import (
    Centres,
    Started,
    Tile,
    by_tiles,
    log_mean_power,
    repays_compiling,
)

EXTRA_POWER = 5


class L1Kernels(NamedTuple):
    """Each centre adds (k + |r / width|_1)^-(k + 5) / prod(width), over a row's k traits.

    r is the difference between the residuals of the row and of the centre from the ``trend``.
    """

    trend: Float[Array, "N 1+q d"]
    width: Float[Array, "N d"]
    centres: Centres

    def start(self, rows: Rows, sent: PyTree = None) -> Started:
        """log f, up to a constant of the row's."""
        _, block, d = self.centres.points.shape
        # A kernel spends as much on a missing value as on any other.
        pairs = np.mean(~np.isnan(rows[:, -d:])) ** 2 * len(rows) * np.sum(self.centres.size)
        if not repays_compiling(pairs):
            trend, width = np.asarray(self.trend), np.asarray(self.width)
            return partial(l1_log_f, trend, width, self.centres, EXTRA_POWER, rows)
        return by_tiles(_log_f_of_tile, rows, sent or self, 2 * block + d + len(self.width))


def _log_f_of_tile(tile: Tile, density: L1Kernels) -> Float[jax.Array, "T N"]:
    n_classes, d = density.width.shape
    given, traits, seen = tile.split(d)
    k = seen.sum(axis=0)

    def one_class(c: jax.Array) -> jax.Array:
        residual = traits - matmul(density.trend[c].T, given)
        scale = seen / density.width[c][:, None]

        def nearness(points: Float[Array, "B d"]) -> Float[jax.Array, "B T"]:
            def add_trait(j: jax.Array, total: jax.Array) -> jax.Array:
                return total + jnp.abs(residual[j] - points[:, j, None]) * scale[j]

            start = jnp.zeros((len(points), len(k)))
            return 1 / (jnp.maximum(k, 1) + lax.fori_loop(0, d, add_trait, start, unroll=8))

        log_volume = jnp.sum(seen * jnp.log(density.width[c])[:, None], axis=0)
        return log_mean_power(nearness, k + EXTRA_POWER, density.centres, c, len(k)) - log_volume

    return lax.map(one_class, jnp.arange(n_classes)).T
