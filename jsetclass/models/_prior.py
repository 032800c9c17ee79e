"""The normal-inverse-Wishart prior: the default one, and the user's."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from jsetclass import _checks as checks
from jsetclass.models._scaling import Scaling

# Candidates for df - d - 1: from QDA-like to, in effect, LDA.
EXCESS_DF = np.geomspace(1, 1e4, 81)


class Prior(NamedTuple):
    """In the data's units, Sigma ~ InverseWishart(df, scale), mu ~ Normal(mean, Sigma / kappa).

    ``mean`` is (d,) and ``scale`` (d, d); each of the four may have a leading axis of classes.
    With q covariates, ``mean`` holds at their average, and the slopes (q, d) are matrix normal
    around ``slopes``, with row precision ``slope_precision`` (q, q) and column covariance Sigma.
    Left as ``None``, those two are taken from the data.
    """

    mean: Any
    kappa: Any
    df: Any
    scale: Any
    slopes: Any = None
    slope_precision: Any = None


class Moments(NamedTuple):
    """Each class's row count, and the Gram matrix of its rows w = (1, v - origin).

    The origin lies near the class's mean, so that nothing cancels when the matrix is factored.
    """

    rows: np.ndarray
    origin: np.ndarray
    gram: np.ndarray

    def mean(self) -> np.ndarray:
        return self.origin + self.gram[:, 0, 1:] / self.gram[:, 0, :1]

    def scatter(self) -> np.ndarray:
        return (
            self.gram[:, 1:, 1:]
            - self.gram[:, 1:, :1] * self.gram[:, :1, 1:] / self.gram[:, :1, :1]
        )


def prior_gram(prior: Prior, origin: np.ndarray) -> np.ndarray:
    """The prior as the Gram matrix of made-up rows, (N, p, p).

    Adding the data's gives the posterior.
    """
    n_classes = len(origin)
    q, d = prior.slopes.shape
    anchor = np.column_stack([np.ones(n_classes), -origin[:, :q], prior.mean - origin[:, q:]])
    gram = np.reshape(prior.kappa, (-1, 1, 1)) * anchor[:, :, None] * anchor[:, None, :]
    trend = np.hstack([np.eye(q), prior.slopes])
    gram[:, 1:, 1:] += trend.T @ prior.slope_precision @ trend
    gram[:, -d:, -d:] += prior.scale
    return gram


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


def in_user_units(prior: Prior, scaling: Scaling) -> Prior:
    q = len(scaling.covariates)
    across = scaling.spread[:q, None]
    spread = scaling.spread[q:]
    return prior._replace(
        mean=scaling.centre[q:] + prior.mean * spread,
        scale=prior.scale * np.outer(spread, spread),
        slopes=prior.slopes * spread / across if q else None,
        slope_precision=prior.slope_precision * across * across.T if q else None,
    )


def _field(
    prior: Prior, name: str, shape: tuple[int, ...], n_classes: int | None = None
) -> np.ndarray:
    value = checks.in_range(f"the prior's {name}", getattr(prior, name)).astype(np.float64)
    if value.shape not in (shape, (n_classes, *shape)):
        by_class = f", or {(n_classes, *shape)} to give each class its own" if n_classes else ""
        raise ValueError(
            f"the prior's {name} has shape {value.shape}; give shape {shape}{by_class}"
        )
    return value


def _positive_definite(name: str, matrix: np.ndarray) -> np.ndarray:
    try:
        np.linalg.cholesky(matrix)
        if np.allclose(matrix, matrix.mT, atol=1e-8 * np.abs(matrix).max(initial=0)):
            return matrix
    except np.linalg.LinAlgError:
        pass
    raise ValueError(
        f"the prior's {name} is not symmetric and positive definite; give a covariance matrix"
    )


def in_standard_units(prior: Prior, scaling: Scaling, n_classes: int) -> Prior:
    """A user's prior, checked, and marginalised onto the traits that are kept."""
    if not isinstance(prior, Prior):
        raise ValueError(
            f"prior is {prior!r:.60}; give a jsetclass.models.Prior, or use class_prior for the "
            "classes' shares"
        )
    traits = scaling.traits
    covariates = scaling.covariates
    q = len(scaling.covariates)
    # A fitted model's own prior covers only the kept traits, and must be usable again.
    given = len(traits) if np.shape(prior.mean)[-1:] == (len(traits),) else scaling.n_traits
    traits = traits if given == scaling.n_traits else np.arange(given)
    kappa = _field(prior, "kappa", (), n_classes)
    df = _field(prior, "df", (), n_classes)
    if kappa.min() <= 0 or df.min() <= given - 1:
        raise ValueError(
            f"the prior has kappa {kappa} and df {df}; give kappa > 0 and df > {given - 1}"
        )
    across = scaling.spread[:q, None]
    spread = scaling.spread[q:]
    scale = _field(prior, "scale", (given, given), n_classes)[..., traits[:, None], traits]
    slopes = precision = None
    if prior.slopes is not None:
        slopes = _field(prior, "slopes", (scaling.n_covariates, given))[np.ix_(covariates, traits)]
        slopes = slopes * across / spread
    if prior.slope_precision is not None:
        precision = _field(prior, "slope_precision", (scaling.n_covariates,) * 2)
        precision = precision[np.ix_(covariates, covariates)] / (across * across.T)
        precision = _positive_definite("slope_precision", precision)
    return Prior(
        mean=(_field(prior, "mean", (given,), n_classes)[..., traits] - scaling.centre[q:])
        / spread,
        kappa=kappa,
        df=df - (given - len(traits)),
        scale=_positive_definite("scale", scale / np.outer(spread, spread)),
        slopes=slopes,
        slope_precision=precision,
    )


def completed(given: Prior | None, moments: Moments, q: int) -> Prior:
    """The user's prior, with whatever it leaves open taken from the default."""
    default = default_prior(moments, q)
    if given is None:
        return default
    return Prior(
        *(fallback if own is None else own for own, fallback in zip(given, default, strict=True))
    )
