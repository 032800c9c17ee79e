"""The default prior, which is estimated from the rows: of one table, or of B folds at once."""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jsetclass.models.prior._moments import Moments
from jsetclass.models.prior._niw import Prior, prior_gram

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


def _best_df(
    moments: Moments, prior: Prior, whiten: Float[np.ndarray, "B d d"]
) -> Float[np.ndarray, "B"]:
    """The df that maximises the marginal likelihood, with the expected covariance held fixed."""
    d = whiten.shape[-1]
    gram = moments.gram + prior_gram(prior._replace(scale=0.0), moments.origin)
    fitted = np.linalg.solve(gram[..., :-d, :-d], gram[..., :-d, -d:])
    residual = gram[..., -d:, -d:] - gram[..., -d:, :-d] @ fitted
    spread = np.linalg.eigvalsh(whiten[:, None] @ residual @ whiten[:, None].mT).clip(min=0)
    log_det = np.log1p(spread[..., None] / EXCESS_DF).sum(axis=2)
    df = EXCESS_DF + d + 1
    evidence = _evidence_of_counts(moments.rows, d)
    evidence -= ((df + moments.rows[..., None]) / 2 * log_det).sum(axis=1)
    return df[evidence.argmax(axis=1)]


def default_priors(
    moments: Moments,
    q: int,
    variance: Float[np.ndarray, "B q+d"],
    rounding: Float[np.ndarray, "q+d"] | float = 0.0,
) -> Prior:
    """For each of B tables, a prior between LDA and QDA, as its rows ask. Fields are (B, 1, ...).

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
    kappa = 1 / np.maximum(between[:, None], 1)
    prior = Prior(centre, kappa, None, None, slopes[:, None], slope_precision[:, None])
    df = _best_df(moments, prior, whiten)[:, None]
    return prior._replace(df=df, scale=(df - d - 1)[..., None, None] * covariance[:, None])


def overlaid(given: Prior | None, default: Prior) -> Prior:
    """The user's prior, with whatever it leaves open taken from the default."""
    if given is None:
        return default
    return Prior(
        *(fallback if own is None else own for own, fallback in zip(given, default, strict=True))
    )


def is_estimated(given: Prior | None, q: int) -> bool:
    """Whether any of the prior comes from the rows."""
    return given is None or (q > 0 and any(field is None for field in given))


def completed(given: Prior | None, moments: Moments, q: int) -> Prior:
    """The whole prior of one table of standard rows."""
    one_table = Moments(*(field[None] for field in moments))
    default = default_priors(one_table, q, np.ones((1, moments.origin.shape[1])))
    prior = Prior(*(field[0, 0] for field in default))
    return overlaid(given, prior._replace(kappa=float(prior.kappa), df=float(prior.df)))
