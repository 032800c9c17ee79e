"""The closed form as a model keeps it, and what it expects of a row's unknown cells."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._engine import chunks, rows_at_once, rows_in_cache
from jsetclass.models._algebra import whitening
from jsetclass.models._latent import integrated_out
from jsetclass.models._small_matrices import applied, batch_last, squares
from jsetclass.models.conjugate._posteriors import Position, Posteriors
from jsetclass.models.data import Bounds, Rows, kinds_of_rows, latent_moments, with_constant

MIN_TILE_ROWS = 64


class ClosedForm(NamedTuple):
    """The classes' posteriors: the prior's Gram matrix plus the rows', and the df.

    The inverse Cholesky factor of ``gram`` takes w to q + 1 numbers whose squares sum to the row's
    leverage, and d more whose squares sum to r' scale^-1 r. A leading axis B holds the posteriors
    of several folds. With ``nu`` it is a surrogate for the Student-t family.
    """

    origin: Float[np.ndarray, "*B N q+d"]
    gram: Float[np.ndarray, "*B N p p"]
    df: Float[np.ndarray, "*B N"]
    d: int
    nu: Float[np.ndarray, "*B N"] | None = None

    @classmethod
    def around(
        cls,
        centre: Float[np.ndarray, "N q+d"],
        covariance: Float[np.ndarray, "N q+d q+d"],
        df: Float[np.ndarray, "N"],
        d: int,
    ) -> "ClosedForm":
        """As if from ``df`` rows with these moments."""
        gram = np.pad(covariance, ((0, 0), (1, 0), (1, 0)))
        gram[:, 0, 0] = 1
        return cls(centre, df[:, None, None] * gram, df, d)

    @classmethod
    def of(cls, posteriors: Posteriors) -> tuple["ClosedForm", Float[np.ndarray, "kept"]]:
        """Over the kept traits, and measured from a point among the rows, which it also gives."""
        kept, origin, root, df = (np.asarray(field, float) for field in posteriors[:4])
        w = np.flatnonzero(np.append(1, kept))
        factor, origin = np.linalg.inv(root[:, w[:, None], w]), origin[:, w[1:] - 1]
        return cls(origin - origin[0], factor @ factor.mT, df, len(w) - 1), origin[0]

    def take(self, where: tuple[Any, ...]) -> "ClosedForm":
        """Index the leading axes."""
        nu = None if self.nu is None else self.nu[where]
        return ClosedForm(self.origin[where], self.gram[where], self.df[where], self.d, nu)

    def factored(self, seen: Bool[np.ndarray, "q+d"]) -> Posteriors:
        """Over these columns, which include all the covariates."""
        w, lost = np.flatnonzero(np.append(True, seen)), int(np.sum(~seen))
        root, kept = whitening(self.gram[..., w[:, None], w]), np.ones(self.d - lost, bool)
        return Posteriors(kept, self.origin[..., seen], root, self.df - lost, self.nu)

    def positions(
        self, rows: Rows, fold: Int[np.ndarray, "n"] | None = None
    ) -> Iterator[tuple[Int[np.ndarray, "B m"], Position]]:
        """Tiles of row numbers, each with its positions (B, m, N) in the rows' own ``fold``."""
        if fold is None:
            yield from self.take((None,)).positions(rows, np.zeros(len(rows), np.int8))
            return
        most_rows = max(rows_in_cache(self.gram[0, :, 0].size), MIN_TILE_ROWS)
        # A trait that no row has is cheaper to leave out than to integrate out.
        seen = (
            ~np.isnan(rows).all(axis=0)
            if np.isnan(rows[:1]).any()
            else np.ones(rows.shape[1], bool)
        )
        (kept, *by_fold), rows = self.factored(seen), rows if seen.all() else rows[:, seen]
        missing = np.isnan(rows[:, rows.shape[1] - len(kept) :])
        for folds, stack, _ in kinds_of_rows(fold, missing, most_rows):
            for lines in chunks(len(stack), rows_at_once(self.gram[0].size)):
                own = folds[lines] if len(self.df) > 1 else slice(1)
                classes = Posteriors(kept, *(None if x is None else x[own] for x in by_fold))
                lost = missing[stack[lines, 0]]
                for some in chunks(stack.shape[1], most_rows):
                    tile = stack[lines, some]
                    yield tile, classes.at(rows.take(tile, axis=0), lost if lost.any() else None)

    def log_likelihood(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        log_f = np.empty((len(rows), len(self.df)))
        for tile, at in self.positions(rows):
            log_f[tile] = at.log_density()
        return log_f


# A row's unknown cells given the rest of it, in a class's closed form.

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
    rng, d, root = np.random.default_rng(0), classes.d, whitening(classes.gram)
    rows, incomplete = rows.copy(), np.flatnonzero(np.isnan(rows).any(axis=1))
    for some in (incomplete[cut] for cut in chunks(len(incomplete), rows_at_once(root[0].size))):
        own, origin = batch_last(root[y[some]]), classes.origin[y[some]]
        missing = np.isnan(rows[some])
        z = applied(own, with_constant(np.nan_to_num(rows[some] - origin)).T)
        left, latent = integrated_out(own[-d:, -d:], z[-d:], missing.T[-d:])
        v = classes.df[y[some]] - missing.sum(axis=1) + 1
        spread = np.sqrt((1 + squares(z[:-d]) + squares(left)) / rng.chisquare(v))
        moves = latent.moves(spread * rng.standard_normal(latent.b.shape))
        origin[missing] += moves.T[latent.real.T]
        rows[some] = np.where(missing, origin, rows[some])
    return rows
