"""Means over draws, tile by tile, for any family.

A density is a pytree whose leaves start with an axis of classes. For one class, its
``log_density(rows)`` gives (L, T): every draw at every row of a tile.
"""

from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jsetclass import _engine as engine
from jsetclass._arrays import Array, PyTree
from jsetclass.models.predictive._closed_form import ClosedForm
from jsetclass.models.rows import Rows, Scaling

# The log of a mean over draws, and the effective number of draws behind it.
Mean: TypeAlias = tuple[Float[Array, "*T"], Float[Array, "*T"]]

# Simulated rows behind an outlier p-value, which is therefore never below 1 / (REPLICATES + 1).
REPLICATES = 20_000


class Draws(Protocol):
    """Parameters drawn for each class, and the densities that they give."""

    @property
    def shape(self) -> tuple[int, int]:
        """Classes, and draws of each."""

    def take(self, c: int) -> "Draws":
        """One class's draws."""

    def densities(self, rows: Rows) -> Iterator[tuple[np.ndarray, Any, Any]]:
        """Split rows into parts: their numbers, their form for the device, and their density."""

    def outlier_p_values(self, rows: Rows) -> np.ndarray: ...

    def outline(self) -> ClosedForm:
        """Each class's rough centre and spread, which is enough to name a row's oddest trait."""

    def parameters(self, scaling: Scaling) -> dict[str, np.ndarray]:
        """Named parameters in the user's units, each (N, L, ...)."""


def log_mean(log_w: Float[Array, "L T"]) -> Mean:
    """The log of the mean of w over draws (axis 0), and its effective number of draws."""
    top = log_w.max(axis=0)
    w = jnp.exp(log_w - jnp.where(jnp.isfinite(top), top, 0)[None, :])
    total = w.sum(axis=0)
    return top + jnp.log(total / len(w)), total**2 / (w * w).sum(axis=0)


def stable_mean(density: PyTree, rows: PyTree, sign: Float[Array, "T"]) -> Mean:
    """The mean over draws of f^sign."""
    return log_mean(sign[None, :] * density.log_density(rows))


def _mean_tile(tile: tuple[Any, Array], shared: tuple[Any, Any]) -> Mean:
    rows, own = tile
    densities, mean = shared

    def one_class(item: tuple[Array, Any]) -> Mean:
        # Leaving a row out of its class turns mean(f) into 1 / mean(1 / f): the same tile, negated.
        sign = jnp.where(own == item[0], -1.0, 1.0)
        log_f, effective = mean(item[1], rows, sign)
        return sign * log_f, effective

    n_classes = len(jax.tree.leaves(densities)[0])
    log_f, effective = lax.map(one_class, (jnp.arange(n_classes), densities))
    return log_f.T, effective.T


def mean_over_draws(
    draws: Draws,
    rows: Rows,
    own: np.ndarray | None = None,
    mean: Callable[..., Mean] = stable_mean,
    advance: Callable[[int], Any] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """log f and its effective number of draws, both (n, N).

    ``own`` leaves each row out of that class.
    """
    n_classes, n_draws = draws.shape
    own = np.full(len(rows), -1, np.int32) if own is None else own.astype(np.int32)
    log_f = np.empty((len(rows), n_classes))
    effective = np.empty((len(rows), n_classes), np.float32)
    for index, part, densities in draws.densities(rows):
        shared = (densities, jax.tree_util.Partial(mean))
        found = engine.map_rows(
            _mean_tile, (part, own[index]), shared, 4 * n_draws, 8 * n_classes, advance
        )
        log_f[index], effective[index] = found
    return log_f, effective


def _draws_tile(rows: PyTree, densities: PyTree) -> Float[Array, "T L"]:
    return jax.tree.map(lambda leaf: leaf[0], densities).log_density(rows).T


def by_draw(draws: Draws, rows: Rows) -> np.ndarray:
    """Each draw's log density (n, L), for one class and a modest number of rows."""
    n_draws = draws.shape[1]
    log_f = np.empty((len(rows), n_draws))
    for index, part, densities in draws.densities(rows):
        log_f[index] = engine.map_rows(_draws_tile, part, densities, 32 * n_draws, 32 * n_draws)
    return log_f


def tail_share(null: np.ndarray, score: np.ndarray) -> np.ndarray:
    """A Monte Carlo test's p-value: the share of sorted ``null`` scores at least as large."""
    return (1 + len(null) - np.searchsorted(null, score)) / (1 + len(null))
