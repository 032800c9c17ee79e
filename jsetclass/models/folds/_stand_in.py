"""The fitted rows as a closed form counts them.

For complete normal rows that is the model itself. With gaps, bounds or heavy tails it stands in for
the model, on rows that a pilot fit has filled and weighed.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jsetclass.models.augmented import EMFit
from jsetclass.models.conjugate import ClosedForm, Moments, Prior, Recipe, prior_gram, prior_in_use
from jsetclass.models.data import Bounds, Rows, stacks

ROWS_AT_ONCE = 2**14


@dataclass(frozen=True, eq=False)
class StandIn:
    """``prior`` is the one in use, and ``given`` says how it is made.

    One that is ``only_for_distances`` plays no part in the likelihoods.
    """

    rows: Rows
    y: Int[np.ndarray, "n"]
    d: int
    moments: Moments
    prior: Prior
    given: Recipe
    em: EMFit | None = None
    only_for_distances: bool = False
    bounds: Bounds | None = None
    rounding: Float[np.ndarray, "q+d"] | float = 0.0  # as in ``Scaling.rounding``

    @classmethod
    def of_em(
        cls,
        em: EMFit,
        rows: Rows,
        y: Int[np.ndarray, "n"],
        d: int,
        given: Recipe,
        bounds: Bounds | None = None,
    ) -> "StandIn":
        return cls(rows, y, d, em.moments, em.prior, given, em, bounds=bounds)

    @classmethod
    def of_moments(
        cls,
        moments: Moments,
        rows: Rows,
        y: Int[np.ndarray, "n"],
        d: int,
        given: Recipe,
        rounding: Float[np.ndarray, "q+d"] | float = 0.0,
    ) -> "StandIn":
        """For complete rows that count alike."""
        prior = prior_in_use(given, moments, rows.shape[1] - d)
        return cls(rows, y, d, moments, prior, given, rounding=rounding)

    @property
    def q(self) -> int:
        return self.rows.shape[1] - self.d

    @property
    def nu(self) -> Float[np.ndarray, "N"] | None:
        return self.em.nu if self.em and np.isfinite(self.em.nu).all() else None

    def points(self) -> Rows:
        """The rows, with each bounded cell at the value that the pilot expects of it."""
        if not (self.bounds and self.em):
            return self.rows
        expected = self.em.filled[:, 1:] + self.moments.origin[self.y]
        return np.where(self.bounds.cells, expected, self.rows)

    def closed_form(self) -> ClosedForm:
        count, origin, gram = self.moments
        gram = gram + prior_gram(self.prior, origin)
        return ClosedForm(origin, gram, self.prior.df + count, self.d, self.nu)

    def for_new_rows(self) -> ClosedForm:
        """Filled cells say nothing of a class's mean, so a trait that it rarely has gets room."""
        classes = self.closed_form()
        seen = np.zeros((len(classes.df), self.d))
        np.add.at(seen, self.y, ~np.isnan(self.rows[:, self.q :]))
        kappa = np.reshape(self.prior.kappa, (-1, 1))
        doubt = 1 / (kappa + seen) - 1 / (kappa + self.moments.rows[:, None])
        root = np.linalg.cholesky(classes.gram)[:, -self.d :, -self.d :]
        traits = np.arange(-self.d, 0)
        classes.gram[:, traits, traits] += doubt * np.sum(root**2, axis=-1)
        return classes

    def grams(
        self, index: Int[np.ndarray, "m"], part: Int[np.ndarray, "m"], n_parts: int
    ) -> Float[np.ndarray, "parts p p"]:
        """What these rows add to their class's Gram matrix, by ``part``. A part has one class."""
        p = self.rows.shape[1] + 1
        total = np.zeros((n_parts, p, p))
        for parts, stack, real in stacks(part, ROWS_AT_ONCE):
            rows = index[stack]
            c = self.y[rows[:, 0]]
            if self.em is None:
                w = np.ones((len(rows), p, rows.shape[1]))
                origin = self.moments.origin[c, :, None]
                np.subtract(self.rows.take(rows, axis=0).mT, origin, out=w[:, 1:])
                total[parts] = (w * real[:, None]) @ w.mT
            else:
                w = self.em.filled[rows]
                share = real.sum(axis=1) / self.moments.rows[c]
                total[parts] = w.mT @ (w * (real * self.em.weight[rows])[..., None])
                total[parts] += share[:, None, None] * self.em.missing_gram[c]
        return total
