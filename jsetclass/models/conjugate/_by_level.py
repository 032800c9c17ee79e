"""The default prior where each class has a covariance for each level: of B tables at once.

A stratum's prior is what the other strata say of it. So it keeps its closed form, and with few rows
or none it is its class at the other levels, moved and widened as the other classes are at this one.
All is worked in units in which the pooled covariance is the identity.
"""

import numpy as np
from jaxtyping import Float, Int

from jsetclass.models.conjugate._empirical_bayes import Pooled, best_excess
from jsetclass.models.conjugate._niw import Moments, Prior

# Before any rows, levels are expected to differ in their means, and classes in that difference, by
# these variances. Each guess is worth one level, or one stratum.
LEVEL_VARIANCE = 0.5
STRATUM_VARIANCE = 0.1
ROUNDS = 3


def _size_of_levels(
    scatter: Float[np.ndarray, "B G d d"], freedom: Int[np.ndarray, "B G"]
) -> Float[np.ndarray, "B G"]:
    """Each level's variance over the pooled one, as if it had one more row of the usual spread."""
    total = np.einsum("bgii->bg", scatter).clip(min=0)
    share = total / np.maximum(total.sum(axis=1, keepdims=True), 1e-300)
    worth = np.where(share.any(axis=1)[:, None], share * freedom.sum(axis=1)[:, None], freedom)
    return (1 + worth) / (1 + freedom)


def _power(matrix: Float[np.ndarray, "*B d d"], power: float) -> Float[np.ndarray, "*B d d"]:
    """Unlike a Cholesky factor, it does not depend on the order of the traits."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values[..., None, :] ** power @ vectors.mT


def _leaning(
    scatter: Float[np.ndarray, "*B d d"], freedom: np.ndarray, excess: np.ndarray
) -> Float[np.ndarray, "*B d d"]:
    """A covariance from its rows, and from the identity as if that were ``excess`` more."""
    excess = excess[..., None, None]
    return (excess * np.eye(scatter.shape[-1]) + scatter) / (excess + freedom[..., None, None])


def _covariances(
    scatter: Float[np.ndarray, "B G N d d"],
    freedom: Int[np.ndarray, "B G N"],
    size: Float[np.ndarray, "B G"],
) -> tuple[Float[np.ndarray, "B G N d d"], Float[np.ndarray, "B G N"]]:
    """What each stratum's covariance is expected to be, and how many rows that is worth.

    Levels lean on each other, then classes, then strata, each as far as the evidence allows.
    """
    batch, _, _, d, _ = scatter.shape
    at_level = freedom.sum(axis=2)
    own = scatter.sum(axis=2) / size[..., None, None]
    level = _leaning(own, at_level, best_excess(own, at_level)[:, None]) * size[..., None, None]

    whiten = _power(level, -0.5)[:, :, None]
    own = whiten @ scatter @ whiten
    excess = best_excess(own.sum(axis=1), freedom.sum(axis=1))[:, None, None]
    elsewhere = freedom.sum(axis=1, keepdims=True) - freedom
    shape = _leaning(own.sum(axis=1, keepdims=True) - own, elsewhere, excess)

    whiten = np.linalg.inv(np.linalg.cholesky(shape))
    own = (whiten @ own @ whiten.mT).reshape(batch, -1, d, d)
    worth = best_excess(own, freedom.reshape(batch, -1))[:, None, None]
    # It is no surer than its class's shape is, nor than its level's size.
    worth = np.minimum(np.minimum(worth, excess + elsewhere), (1 + at_level[..., None]) * max(d, 3))
    root = _power(level, 0.5)[:, :, None]
    return root @ shape @ root, worth


def _means(
    means: Float[np.ndarray, "B G N d"],
    precision: Float[np.ndarray, "B G N"],
    between: Float[np.ndarray, "B"],
) -> tuple[Float[np.ndarray, "B G N d"], Float[np.ndarray, "B G N"]]:
    """Each stratum's mean as the others predict it, and that prediction's variance.

    A mean is the sum of normal effects of its class, its level and its own. The last two variances
    are fitted by MacKay's rule. ``precision`` is that of the rows' mean, and 0 with no rows.
    """
    batch, n_levels, _, d = means.shape
    identity = np.eye(n_levels)
    of_levels = between[:, None, None]
    of_strata = np.full((batch, 1, 1), 2 * STRATUM_VARIANCE)
    for _ in range(ROUNDS):
        weight = precision / (1 + of_strata * precision)
        total = weight.sum(axis=1, keepdims=True) + 1 / between[:, None, None]
        share = weight / total
        by_class = np.einsum("bgn,bgnd->bnd", share, means)[:, None]
        information = weight.sum(axis=2)[..., None] * identity - weight @ share.mT
        doubt = np.linalg.inv(information + identity / of_levels)
        shift = doubt @ np.einsum("bgn,bgnd->bgd", weight, means - by_class)
        fitted = by_class + shift[:, :, None] - (share.mT @ shift)[:, None]
        shared = doubt @ share
        variance = np.einsum("bgg->bg", doubt)[..., None] - 2 * shared
        variance += 1 / total + np.sum(share * shared, axis=1, keepdims=True)
        left = np.maximum(1 - weight * variance, 1e-9)

        free = n_levels - np.einsum("bgg->b", doubt)[:, None, None] / of_levels
        of_levels = (LEVEL_VARIANCE + np.sum(shift**2, (1, 2), keepdims=True) / d) / (1 + free)
        own = np.mean((means - fitted) ** 2, axis=-1) * (of_strata * weight) ** 2
        free = np.sum(of_strata * weight * left, axis=(1, 2), keepdims=True)
        of_strata = (STRATUM_VARIANCE + own.sum(axis=(1, 2), keepdims=True)) / (1 + free)
    return means - (means - fitted) / left[..., None], variance / left + of_strata


def level_priors(moments: Moments, pooled: Pooled, n_levels: int) -> Prior:
    """``moments`` are those of the strata. Fields are (B, strata, ...), but for the slopes'."""
    batch, strata = moments.rows.shape
    d = pooled.whiten.shape[-1]
    grid = (batch, n_levels, -1)
    standard = (pooled.trend @ pooled.whiten.mT)[:, None]
    scatter = (standard.mT @ moments.scatters() @ standard).reshape(*grid, d, d)
    freedom = np.maximum(moments.rows - 1, 0).reshape(grid)
    size = _size_of_levels(scatter.sum(axis=2), freedom.sum(axis=2))
    covariance, worth = _covariances(scatter, freedom, size)

    offsets = ((pooled.means - pooled.centre) @ pooled.whiten.mT).reshape(*grid, d)
    weight = np.where(moments.rows > 0, moments.gram[..., 0, 0], 0).reshape(grid)
    offsets, variance = _means(offsets, weight / size[..., None], pooled.between)

    root = np.linalg.inv(pooled.whiten)
    scale = (worth[..., None, None] * covariance).reshape(batch, strata, d, d)
    scale = root[:, None] @ scale @ root.mT[:, None]
    return pooled.prior()._replace(
        mean=pooled.centre + offsets.reshape(batch, strata, d) @ root.mT,
        kappa=(size[..., None] / variance).reshape(batch, strata),
        df=worth.reshape(batch, strata) + d + 1,
        scale=(scale + scale.mT) / 2,
    )
