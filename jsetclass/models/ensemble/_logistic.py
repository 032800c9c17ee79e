"""Multinomial logistic regression, as a log f: its log odds, less those of the classes' shares.

scikit-learn's takes no steps along whitened axes, and up to three times as long for each fold.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import optimize

from jsetclass.models._algebra import whitening
from jsetclass.models.data import Rows, with_constant
from jsetclass.models.ensemble._view import View, split

# The prior variance of a standard trait's coefficient, as in scikit-learn's default.
PRIOR_VARIANCE = 1.0
# Stopping early only shrinks the coefficients a little more.
MOST_STEPS = 30
# It is fitted to the first rows: no more than make so many rows times classes.
MOST_CELLS = 100_000
FEWEST_A_CLASS = 10


class Logistic(NamedTuple):
    """The traits are residuals from the ``slopes``. A missing one is taken as average, at 0."""

    slopes: Float[np.ndarray, "q d"]
    coefficients: Float[np.ndarray, "1+d N"]

    @classmethod
    def of(cls, view: View) -> "Logistic":
        first = slice(max(MOST_CELLS // len(view.counts), FEWEST_A_CLASS * len(view.counts)))
        design, y = with_constant(np.nan_to_num(view.adjusted[first])), view.y[first]
        # The classes are the first axis, since NumPy is slow along a short one.
        shape = (len(view.counts), design.shape[1])
        log_prior = np.log(np.maximum(np.bincount(y, minlength=shape[0]), 1e-9))[:, None]
        # Steps are taken along axes on which the objective is about equally curved.
        curvature = 0.05 * design.T @ design + np.eye(shape[1]) / PRIOR_VARIANCE
        axes = whitening(curvature)
        design = axes @ design.T
        penalty = axes[:, 1:] @ axes[:, 1:].T / PRIOR_VARIANCE
        true = y, np.arange(len(y))

        def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
            coefficients = flat.reshape(shape)
            scores = coefficients @ design
            scores += log_prior
            scores -= scores.max(axis=0)
            proba = np.exp(scores)
            total = proba.sum(axis=0)
            proba /= total
            proba[true] -= 1
            pull = coefficients @ penalty
            loss = np.log(total).sum() - scores[true].sum() + np.sum(coefficients * pull) / 2
            return loss, (proba @ design.T + pull).ravel()

        options = {"maxiter": MOST_STEPS, "ftol": 1e-5}
        start = np.zeros(shape).ravel()
        found = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
        return cls(view.shared_trend[0, 1:], (found.x.reshape(shape) @ axes).T)

    def log_f(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        given, traits, seen = split(rows, len(self.coefficients) - 1)
        design = with_constant((traits - given[:, 1:] @ self.slopes) * seen)
        return design @ self.coefficients
