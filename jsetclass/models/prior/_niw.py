"""The normal-inverse-Wishart prior, and its form as made-up rows."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float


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


def prior_gram(prior: Prior, origin: Float[np.ndarray, "N q+d"]) -> Float[np.ndarray, "N p p"]:
    """The prior as the Gram matrix of made-up rows.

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
