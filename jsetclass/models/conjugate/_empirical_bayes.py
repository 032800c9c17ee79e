"""The default prior, which is estimated from the rows: of one table, or of B folds at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jsetclass.models.conjugate._niw import Moments, Prior, prior_gram

# Candidates for df - d - 1: from QDA-like to, in effect, LDA.
EXCESS_DF = np.geomspace(1, 1e4, 81)
# A variance below this share of the overall one is rounding.
NO_VARIANCE = 1e-22


def _evidence_of_counts(count: Int[np.ndarray, "B N"], d: int) -> Float[np.ndarray, "B 81"]:
    """The terms of the log marginal likelihood that depend only on the classes' sizes."""
    sizes, which = np.unique(count, return_inverse=True)
    n = sizes[:, None, None]
    half = (EXCESS_DF[:, None] + d + 1 - np.arange(d)) / 2
    terms = special.gammaln(half + n / 2) - special.gammaln(half)
    terms -= n / 2 * np.log(EXCESS_DF[:, None])
    return terms.sum(axis=-1)[which].sum(axis=1)


def best_excess(
    scatter: Float[np.ndarray, "B K d d"], count: Int[np.ndarray, "B K"]
) -> Float[np.ndarray, "B"]:
    """The df - d - 1 under which K scatter matrices are likeliest, if the identity is expected."""
    d = scatter.shape[-1]
    spread = np.linalg.eigvalsh(scatter).clip(min=0)
    log_det = np.log1p(spread[..., None] / EXCESS_DF).sum(axis=2)
    evidence = _evidence_of_counts(count, d)
    evidence -= ((EXCESS_DF + d + 1 + count[..., None]) / 2 * log_det).sum(axis=1)
    return EXCESS_DF[evidence.argmax(axis=1)]


class Pooled(NamedTuple):
    """What the classes of B tables share. ``trend`` takes the shared slopes out of a row."""

    slopes: Float[np.ndarray, "B q d"]
    slope_precision: Float[np.ndarray, "B q q"]
    trend: Float[np.ndarray, "B q+d d"]
    covariance: Float[np.ndarray, "B d d"]
    whiten: Float[np.ndarray, "B d d"]
    means: Float[np.ndarray, "B N d"]
    centre: Float[np.ndarray, "B 1 d"]
    between: Float[np.ndarray, "B"]  # the variance of the whitened means, or at least 1

    def prior(self) -> Prior:
        """All but its df and scale."""
        kappa = 1 / self.between[:, None]
        return Prior(
            self.centre, kappa, None, None, self.slopes[:, None], self.slope_precision[:, None]
        )


def pooled_fit(
    moments: Moments,
    q: int,
    variance: Float[np.ndarray, "B q+d"],
    rounding: Float[np.ndarray, "q+d"] | float,
) -> Pooled:
    """The covariance is the pooled one, moved towards its diagonal if rows are few.

    Args:
        moments: of rows whose q covariates have mean 0.
        variance: each column's, over all classes.
        rounding: a variance within classes that the moments cannot tell from none.
    """
    count = moments.rows
    n = count.sum(axis=1)[:, None, None]
    present = (count > 0)[..., None]
    n_classes = present.sum(axis=1, keepdims=True)
    means = moments.mean()
    pooled = moments.within()
    d = pooled.shape[-1] - q

    # The slopes' prior is worth one row, and centred on the slopes that the classes share.
    level = means[..., :q]
    slope_precision = (pooled[:, :q, :q] + level.mT @ (level * count[..., None])) / n
    slope_precision += 1e-6 * np.eye(q) * variance[:, :q, None]
    slopes = np.linalg.solve(pooled[:, :q, :q] + slope_precision, pooled[:, :q, q:])
    trend = np.concatenate([-slopes, np.broadcast_to(np.eye(d), (len(slopes), d, d))], axis=1)
    means = means @ trend

    freedom = np.maximum(n - n_classes - q, 0)
    covariance = trend.mT @ pooled @ trend / np.maximum(freedom, 1)
    diagonal = np.einsum("bii->bi", covariance)
    varies = diagonal > np.maximum(NO_VARIANCE * variance, rounding)[:, q:]
    # A trait that no class varies in gets a small share of its overall variance.
    diagonal = np.where(varies, diagonal, np.where(freedom[:, 0], 1e-4, 1.0) * variance[:, q:])
    covariance *= 1 - np.maximum((d + 1) / (freedom + d + 1), 1e-5)
    covariance[:, np.arange(d), np.arange(d)] = diagonal

    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    centre = (means * present).sum(axis=1, keepdims=True) / n_classes
    offsets = (means - centre) * present @ whiten.mT
    between = np.sum(offsets**2, axis=(1, 2)) / (d * np.maximum(n_classes.ravel() - 1, 1))
    between = np.maximum(between, 1)
    return Pooled(slopes, slope_precision, trend, covariance, whiten, means, centre, between)


def default_priors(moments: Moments, pooled: Pooled) -> Prior:
    """For each of B tables, a prior between LDA and QDA, as its rows ask. Fields are (B, 1, ...).

    Its df maximises the marginal likelihood, with the expected covariance held fixed.
    """
    prior = pooled.prior()
    whiten = pooled.whiten[:, None]
    d = whiten.shape[-1]
    gram = moments.gram + prior_gram(prior._replace(scale=0.0), moments.origin)
    fitted = np.linalg.solve(gram[..., :-d, :-d], gram[..., :-d, -d:])
    residual = gram[..., -d:, -d:] - gram[..., -d:, :-d] @ fitted
    df = best_excess(whiten @ residual @ whiten.mT, moments.rows)[:, None] + d + 1
    return prior._replace(df=df, scale=(df - d - 1)[..., None, None] * pooled.covariance[:, None])
