"""A row's unknown cells given the rest of it, in a class's closed form."""

import numpy as np
from jaxtyping import Int
from scipy import linalg

from jsetclass._engine import chunks, rows_at_once
from jsetclass.models._algebra import whitening
from jsetclass.models.conjugate._closed_form import ClosedForm
from jsetclass.models.data import Bounds, Rows, latent_moments, patterns, with_constant

ROUNDS = 6


def placed_in(classes: ClosedForm, c: Int[np.ndarray, "n"], rows: Rows, bounds: Bounds) -> Rows:
    """Each censored cell at the value that its row's class c expects. Missing values stay."""
    d = classes.d
    root = whitening(classes.gram)[:, -d:]
    precision = root.mT @ root[..., -d:] * classes.df[:, None, None]
    rows = rows.copy()
    censored = np.flatnonzero(bounds.cells.any(axis=1))
    for some in (censored[cut] for cut in chunks(len(censored), rows_at_once(d**2))):
        origin = classes.origin[c[some]]
        within = bounds.take(some).less(origin)
        latent = within.cells | np.isnan(rows[some])
        w = with_constant(rows[some] - origin)
        within = within.take(np.s_[:, -d:])
        mean = latent_moments(w, precision[c[some]], latent[:, -d:], within, None, ROUNDS).mean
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


def with_conditional_draws(classes: ClosedForm, rows: Rows, y: Int[np.ndarray, "n"]) -> Rows:
    """Each missing value gets one draw from its class, given the rest of the row."""
    rng = np.random.default_rng(0)
    rows = rows.copy()
    for missing, index in patterns(rows):
        w = np.append(0, np.argsort(missing, kind="stable") + 1)
        known = len(w) - missing.sum()
        for c in dict.fromkeys(y[index].tolist()) if missing.any() else ():
            own = index[y[index] == c]
            factor = np.linalg.cholesky(classes.gram[c][np.ix_(w, w)])
            seen = with_constant((rows[own] - classes.origin[c])[:, ~missing])
            z = linalg.solve_triangular(factor[:known, :known], seen.T, lower=True)
            v = classes.df[c] - missing.sum() + 1
            spread = np.sqrt((1 + np.sum(z**2, axis=0)) / rng.chisquare(v, len(own)))
            z = np.vstack([z, spread * rng.standard_normal((missing.sum(), len(own)))])
            rows[np.ix_(own, missing)] = classes.origin[c, missing] + (factor[known:] @ z).T
    return rows
