"""The normal-inverse-Wishart prior, and its form as made-up rows."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int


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


def prior_gram(
    prior: Prior, origin: Float[np.ndarray, "*B N q+d"]
) -> Float[np.ndarray, "*B N p p"]:
    """The prior as the Gram matrix of made-up rows. Adding the data's gives the posterior.

    Several priors have an axis B, then one of length 1 or N for the classes, ahead of each field.
    """
    q, d = prior.slopes.shape[-2:]
    offset = prior.mean - origin[..., q:]
    level = np.broadcast_to(-origin[..., :q], (*offset.shape[:-1], q))
    anchor = np.concatenate([np.ones_like(offset[..., :1]), level, offset], axis=-1)
    gram = np.asarray(prior.kappa)[..., None, None] * anchor[..., :, None] * anchor[..., None, :]
    if q:
        identity = np.broadcast_to(np.eye(q), (*prior.slopes.shape[:-1], q))
        trend = np.concatenate([identity, prior.slopes], axis=-1)
        gram[..., 1:, 1:] += trend.mT @ prior.slope_precision @ trend
    gram[..., -d:, -d:] += prior.scale
    return gram


def of_class(prior: Prior, c: int) -> Prior:
    """One class's share of a prior whose fields may have an axis of classes."""
    mean, kappa, df, scale = (
        field[c] if np.ndim(field) > axes else field
        for field, axes in zip(prior, (1, 0, 0, 2), strict=False)
    )
    return prior._replace(mean=mean, kappa=kappa, df=df, scale=scale)


def at_each_level(prior: Any, n_classes: int, n_levels: int) -> Any:
    """A user's prior for the strata: each has its class's, unless it is given its own."""
    if not isinstance(prior, Prior):
        return prior
    mean, kappa, df, scale = (
        np.concatenate([field] * n_levels)
        if np.ndim(field) > axes and len(field) == n_classes
        else field
        for field, axes in zip(prior, (1, 0, 0, 2), strict=False)
    )
    return prior._replace(mean=mean, kappa=kappa, df=df, scale=scale)


def of_columns(prior: Prior, columns: Int[np.ndarray, "kept"], q: int) -> Prior:
    """A prior for q covariates and some traits, marginalised onto a few of those columns."""
    covariates = columns[columns < q]
    traits = columns[columns >= q] - q
    slopes = prior.slopes
    precision = prior.slope_precision
    return Prior(
        mean=prior.mean[..., traits],
        kappa=prior.kappa,
        df=prior.df - (prior.mean.shape[-1] - len(traits)),
        scale=prior.scale[..., traits[:, None], traits],
        slopes=None if slopes is None else slopes[np.ix_(covariates, traits)],
        slope_precision=None if precision is None else precision[np.ix_(covariates, covariates)],
    )
