"""Where in its interval a cell most likely lies, so that its row has a distance from a class."""

import numpy as np
from jaxtyping import Int

from jsetclass.models.conjugate._predictive import ClosedForm
from jsetclass.models.data import Bounds, Rows, latent_moments, with_constant

ROUNDS = 6
NUMBERS_AT_ONCE = 2**20


def placed_in(classes: ClosedForm, c: Int[np.ndarray, "n"], rows: Rows, bounds: Bounds) -> Rows:
    """Each bounded cell at the value that its row's class c expects. Gaps stay."""
    d = classes.d
    root = np.linalg.inv(np.linalg.cholesky(classes.gram))[:, -d:]
    precision = root.mT @ root[..., -d:] * classes.df[:, None, None]
    rows = rows.copy()
    censored = np.flatnonzero(bounds.cells.any(axis=1))
    for some in np.array_split(censored, len(censored) * d**2 // NUMBERS_AT_ONCE + 1):
        origin = classes.origin[c[some]]
        within = bounds.take(some).less(origin)
        latent = within.cells | np.isnan(rows[some])
        w = with_constant(np.where(latent, 0, rows[some] - origin))
        own = precision[c[some]]
        pull = -np.einsum("mp,mpd->md", w, own)
        within = within.take(np.s_[:, -d:])
        mean = latent_moments(own[:, -d:], pull, latent[:, -d:], within, None, ROUNDS).mean
        rows[some, -d:] = np.where(within.cells, origin[:, -d:] + mean, rows[some, -d:])
    return rows


def placed_in_nearest(classes: ClosedForm, rows: Rows, bounds: Bounds) -> Rows:
    """The same, in whichever class the row then lies nearest to."""
    censored = np.flatnonzero(bounds.cells.any(axis=1))
    found = rows.copy()
    least = np.full(len(censored), np.inf)
    score = np.empty(len(censored))
    for c in range(len(classes.df)):
        one = classes.take(([c],))
        placed = placed_in(one, np.zeros(len(censored), int), rows[censored], bounds.take(censored))
        for tile, at in one.positions(placed):
            score[tile] = at.distance().score()[..., 0]
        found[censored[score < least]] = placed[score < least]
        least = np.minimum(least, score)
    return found
