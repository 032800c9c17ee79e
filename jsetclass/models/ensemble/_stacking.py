"""The candidates' weights: those >= 0 with the least summed log loss + RIDGE * |w - w0|^2.

w0 gives all candidates alike half a model's weight, which is what a table gets that says nothing.
The problem is convex, and each Newton step is a non-negative least-squares problem (Lawson &
Hanson 1974).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, optimize

RIDGE = 15.0
MOST_STEPS = 50
# The search ends when a step gains less than this in the summed loss.
LAST_GAIN = 1e-2

# A candidate's log f counts in full within this much of its best class's, and beyond that by its
# logarithm. So the few rows that it gets absurdly wrong do not cost it its weight.
FULL_REACH = 10.0


def softened(
    log_f: Float[np.ndarray, "n N"], reach: float = FULL_REACH
) -> Float[np.ndarray, "n N"]:
    """-reach * log(1 + shortfall / reach), for each class's shortfall from the row's best."""
    return -reach * np.log1p((log_f.max(axis=1, keepdims=True) - log_f) / reach)


def _even(candidates: np.ndarray) -> Float[np.ndarray, "M"]:
    return np.full(len(candidates), 0.5 / len(candidates))


class Scored(NamedTuple):
    """Left-out rows: each candidate's score of each class less that of the true one."""

    lead: Float[np.ndarray, "M n N"]
    prior_lead: Float[np.ndarray, "n N"]

    @classmethod
    def of(
        cls, scores: Float[np.ndarray, "M n N"], y: Int[np.ndarray, "n"], counts: np.ndarray
    ) -> "Scored":
        log_prior = np.log(np.maximum(counts, 1))
        return cls(scores - scores[:, np.arange(len(y)), y, None], log_prior - log_prior[y, None])

    def scores(self, rows: Int[np.ndarray, "m"]) -> Float[np.ndarray, "M m N"]:
        """As they were given, with 0 for each candidate's best class and no trace of the true."""
        return self.lead[:, rows] - self.lead[:, rows].max(axis=2, keepdims=True)

    def loss(
        self, w: Float[np.ndarray, "M"], share: Float[np.ndarray, "n"]
    ) -> tuple[float, np.ndarray]:
        """The objective, and each row's probabilities."""
        score = np.tensordot(w, self.lead, 1) + self.prior_lead
        top = score.max(axis=1, keepdims=True)
        odds = np.exp(score - top)
        total = odds.sum(axis=1, keepdims=True)
        log_loss = share @ (top + np.log(total))[:, 0]
        return log_loss + RIDGE * np.sum((w - _even(w)) ** 2), odds / total

    def newton(
        self, w: Float[np.ndarray, "M"], proba: Float[np.ndarray, "n N"], share: np.ndarray
    ) -> Float[np.ndarray, "M"]:
        """The least point >= 0 of the quadratic approximation at w."""
        mean = np.einsum("mnc,nc->mn", self.lead, proba)
        spread = self.lead - mean[..., None]
        spread *= np.sqrt(proba * share[:, None])
        spread = spread.reshape(len(w), -1)
        return _newton_point(w, mean @ share, spread @ spread.T)


def _newton_point(
    w: Float[np.ndarray, "M"], slope: Float[np.ndarray, "M"], curvature: Float[np.ndarray, "M M"]
) -> Float[np.ndarray, "M"]:
    """From the log loss's derivatives at w."""
    curvature = curvature + 2 * RIDGE * np.eye(len(w))
    slope = slope + 2 * RIDGE * (w - _even(w))
    root = np.linalg.cholesky(curvature)
    target = linalg.solve_triangular(root, curvature @ w - slope, lower=True)
    return optimize.nnls(root.T, target, maxiter=50 * len(w))[0]


def best_weights(
    scored: Scored,
    share: Float[np.ndarray, "n"],
    start: Float[np.ndarray, "M"] | None = None,
) -> Float[np.ndarray, "M"]:
    """Each row's loss counts for its ``share``."""
    w = _even(scored.lead) if start is None else start
    loss, proba = scored.loss(w, share)
    for _ in range(MOST_STEPS):
        step = scored.newton(w, proba, share) - w
        for length in 0.5 ** np.arange(20):
            new_loss, proba = scored.loss(w + length * step, share)
            if new_loss <= loss + 1e-9:
                break
        gain = loss - new_loss
        w = w + length * step
        loss = new_loss
        if gain < LAST_GAIN:
            break
    return np.where(w > 1e-6, w, 0)


# The Monte Carlo error that the random split into folds gives to the ensemble.
# An estimate's *deviations* are a few vectors whose outer products add up to its covariance. Log f
# is linear in the weights, so theirs pass to it as they are.


def deviations_of_mean(values: Float[np.ndarray, "R *cells"]) -> Float[np.ndarray, "R *cells"]:
    """Of the mean of independent values."""
    return (values - values.mean(axis=0)) / np.sqrt(len(values) * (len(values) - 1))


def jackknife_deviations(by_fold: Float[np.ndarray, "folds M"]) -> Float[np.ndarray, "folds M"]:
    """From the weights without each fold, where there is only one split.

    That counts the chance in the rows as well as in their split, and is often five times as large.
    """
    return (by_fold - by_fold.mean(axis=0)) * np.sqrt(1 - 1 / len(by_fold))


def split_error(
    log_f: Float[np.ndarray, "n N"], deviations: Float[np.ndarray, "R n N"]
) -> Float[np.ndarray, "n N"]:
    """Only differences of log f matter, so each error is that of the lag behind the best class."""
    best = log_f.argmax(axis=1)[None, :, None]
    lag = deviations - np.take_along_axis(deviations, best, axis=2)
    return np.sqrt(np.sum(lag**2, axis=0)).astype(np.float32)
