"""The probability of a row's intervals given its numbers, by the GHK simulator.

The censored cells are drawn one after another, each from nearly its law given those before,
truncated at its bounds (Geweke 1989; Hajivassiliou & McFadden 1998; Keane 1994). The density of the
row so imputed, over that of the *path*, is an unbiased term of its likelihood. For one cell it
hardly varies at all.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass.models._likelihood import BATCHES
from jsetclass.models.conjugate._posteriors import Position
from jsetclass.models.conjugate.predictive._marginals import Observed, Scales, log_density, tiles
from jsetclass.models.data import Bounds, TruncatedT, log_mass


@cache
def uniforms_for(count: int, d: int) -> Float[np.ndarray, "2+d count"]:
    """The same for every row, so that a row's answer does not depend on the others.

    Each batch goes round the unit interval in irrational steps, from a part of its own.
    """
    rng = np.random.default_rng(0)
    parts = rng.permuted(np.tile(np.arange(BATCHES), (2 + d, 1)), axis=1)
    starts = (parts + rng.random(parts.shape)) / BATCHES
    steps = rng.choice([-1, 1], (2 + d, 1)) * rng.uniform(0.3, 0.46, parts.shape)
    turn, batch = np.divmod(np.arange(count), BATCHES)
    return np.clip((starts[:, batch] + turn * steps[:, batch]) % 1, 1e-12, 1 - 1e-12)


class LatentTile(NamedTuple):
    """Rows with k ``latent`` columns: the missing, and then b censored, the tightest last."""

    rows: Int[np.ndarray, "m"]
    latent: Int[np.ndarray, "m k"]
    low: Float[np.ndarray, "b m #L"]
    high: Float[np.ndarray, "b m #L"]

    @property
    def censored(self) -> Int[np.ndarray, "m b"]:
        return self.latent[:, self.latent.shape[1] - len(self.low) :]

    def at_censored(self, w: Float[np.ndarray, "m p #L"]) -> Float[np.ndarray, "b m #L"]:
        return w[np.arange(len(w)), self.censored.T]


def latent_tiles(
    missing: Bool[np.ndarray, "n p"], bounds: Bounds | None, scales: Scales, lanes: int
) -> Iterator[LatentTile]:
    """How tight a bound is, is judged in the ``scales``."""
    if bounds is None:
        for rows, columns in tiles(missing, lanes):
            yield LatentTile(rows, columns, *np.zeros((2, 0, len(rows), 1)))
        return
    cells = bounds.cells
    centre, sd = scales.marginals()
    tightness = np.full(cells.shape, -1.0)
    tightness[cells] = -log_mass(*(((end - centre) / sd)[cells] for end in bounds))
    counts = cells.sum(axis=1)
    for b in np.unique(counts):
        alike = np.flatnonzero(counts == b)
        for some, latent in tiles((missing | cells)[alike], lanes):
            rows = alike[some]
            order = np.argsort(tightness[rows[:, None], latent], axis=1, kind="stable")
            latent = np.take_along_axis(latent, order, axis=1)
            low, high = bounds.take((rows, latent[:, latent.shape[1] - b :].T))
            yield LatentTile(rows, latent, low[..., None], high[..., None])


class GHKPath(NamedTuple):
    """``noise`` is the censored cells as ``Latent.moves`` takes them. Densities are of that."""

    at: Position  # of the rows with those cells
    noise: Float[np.ndarray, "b m L"]
    log_density: Float[np.ndarray, "m L"]

    def log_terms(self) -> Float[np.ndarray, "m L"]:
        return log_density(self.at) - self.log_density


def ghk_path(
    seen: Observed, at: Position, tile: LatentTile, uniforms: Float[np.ndarray, "b L"]
) -> GHKPath:
    """From the last cell to the first."""
    b = len(tile.low)
    noise = np.empty((b, len(tile.rows), uniforms.shape[-1]))
    if not b:
        return GHKPath(at, noise, np.zeros((1, 1)))
    first = seen.k - b
    whiten, pull = seen.latent.whiten[first:, first:], seen.latent.b[first:]
    of_later_cells = np.zeros(noise.shape)
    # A Student-t predicts about the same shape, with fewer degrees of freedom.
    fewer = 1.0 if at.nu is None else 1 / (1 + at.v / at.nu)
    v = at.v * fewer + at.k
    spread = (1 + at.leverage) * (fewer + at.ratio)
    log_q = np.zeros(noise.shape[1:])
    for j in reversed(range(b)):
        scale = np.sqrt(spread / v)
        low, high = (
            ((end[j] - of_later_cells[j]) / whiten[j, j] + pull[j]) / scale
            for end in (tile.low, tile.high)
        )
        law = TruncatedT.between(low, high, v)
        noise[j] = law.quantile(uniforms[j]) * scale
        log_q += law.log_density(noise[j] / scale) - np.log(scale)
        of_later_cells[:j] += whiten[j, :j] * (noise[j] - pull[j])
        spread = spread + noise[j] ** 2
        v = v + 1
    ratio = at.ratio + np.sum(noise**2, axis=0) / (1 + at.leverage)
    return GHKPath(at._replace(ratio=ratio, k=at.k + b), noise, log_q)
