"""The default prior, which is estimated from the rows."""

import numpy as np
from scipy import linalg, special

from jsetclass.models.prior._moments import Moments
from jsetclass.models.prior._niw import Prior, prior_gram

# Candidates for df - d - 1: from QDA-like to, in effect, LDA.
EXCESS_DF = np.geomspace(1, 1e4, 81)


def _best_df(moments: Moments, prior: Prior, covariance: np.ndarray) -> float:
    """The df that maximises the marginal likelihood, with the expected covariance held fixed."""
    d = len(covariance)
    gram = moments.gram + prior_gram(prior._replace(scale=0.0), moments.origin)
    residual = gram[:, -d:, -d:] - gram[:, -d:, :-d] @ np.linalg.solve(
        gram[:, :-d, :-d], gram[:, :-d, -d:]
    )
    whiten = linalg.solve_triangular(np.linalg.cholesky(covariance), np.eye(d), lower=True)
    spread = np.clip(np.linalg.eigvalsh(whiten @ residual @ whiten.T), 0, None)
    excess = EXCESS_DF[:, None, None]
    n = moments.rows[:, None]
    df = excess + d + 1
    half = (df - np.arange(d)) / 2
    evidence = special.gammaln(half + n / 2) - special.gammaln(half)
    evidence -= n / 2 * np.log(excess) + (df + n) / 2 * np.log1p(spread / excess)
    return float(df.ravel()[np.argmax(evidence.sum(axis=(1, 2)))])


def default_prior(moments: Moments, q: int) -> Prior:
    """A prior between LDA and QDA, as the data ask, for standard rows with q covariates."""
    count = moments.rows
    means = moments.mean()
    pooled = moments.scatter().sum(axis=0)
    n_classes = len(count)
    d = len(pooled) - q
    # The slopes' prior is worth one row, and centred on the slopes that the classes share.
    level = means[:, :q]
    slope_precision = (
        pooled[:q, :q] + level.T @ (level * count[:, None])
    ) / count.sum() + 1e-6 * np.eye(q)
    slopes = np.linalg.solve(pooled[:q, :q] + slope_precision, pooled[:q, q:])
    trend = np.vstack([-slopes, np.eye(d)])
    means = means @ trend
    freedom = max(count.sum() - n_classes - q, 0)
    covariance = trend.T @ pooled @ trend / max(freedom, 1)
    # A trait that no class varies in gets a small share of its overall variance, which is 1.
    variance = np.where(np.diag(covariance) > 1e-22, np.diag(covariance), 1e-4 if freedom else 1.0)
    shrink = max((d + 1) / (freedom + d + 1), 1e-5)
    covariance = (1 - shrink) * covariance + shrink * np.diag(variance)
    np.fill_diagonal(covariance, variance)

    centre = means.mean(axis=0)
    offsets = linalg.solve_triangular(
        np.linalg.cholesky(covariance), (means - centre).T, lower=True
    )
    kappa = 1 / max(1.0, np.sum(offsets**2) / (d * max(n_classes - 1, 1)))
    prior = Prior(centre, kappa, None, None, slopes, slope_precision)
    df = _best_df(moments, prior, covariance)
    return prior._replace(df=df, scale=(df - d - 1) * covariance)


def completed(given: Prior | None, moments: Moments, q: int) -> Prior:
    """The user's prior, with whatever it leaves open taken from the default."""
    default = default_prior(moments, q)
    if given is None:
        return default
    return Prior(
        *(fallback if own is None else own for own, fallback in zip(given, default, strict=True))
    )
