"""The default prior, by empirical Bayes: it is estimated from the rows of all classes.

Each function works on B tables at once, such as one for each fold. ``default_priors`` gives all
classes one prior, ``level_priors`` gives each class one for each level of ``covariance_by``, and a
``Recipe`` says which is wanted.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jsetclass.models.conjugate._niw import Moments, Prior, of_columns, prior_gram
from jsetclass.models.data import Levels

# Candidates for df - d - 1: from QDA-like to, in effect, LDA.
EXCESS_DF = np.geomspace(1, 1e4, 81)
# A variance below this share of the overall one is rounding.
NO_VARIANCE = 1e-22

# Before any rows, levels are expected to differ in their means, and classes in that difference, by
# these variances. Each guess is worth one level, or one stratum.
LEVEL_VARIANCE = 0.5
STRATUM_VARIANCE = 0.1
MACKAY_ROUNDS = 3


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

    Levels shrink together, then classes, then strata, as far as marginal likelihood allows.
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
    are fitted by MacKay's (1992) rule. ``precision`` is that of the rows' mean, and 0 with no rows.
    """
    batch, n_levels, _, d = means.shape
    identity = np.eye(n_levels)
    of_levels = between[:, None, None]
    of_strata = np.full((batch, 1, 1), 2 * STRATUM_VARIANCE)
    for _ in range(MACKAY_ROUNDS):
        weight = precision / (1 + of_strata * precision)
        total = weight.sum(axis=1, keepdims=True) + 1 / between[:, None, None]
        share = weight / total
        by_class = np.einsum("bgn,bgnd->bnd", share, means)[:, None]
        information = weight.sum(axis=2)[..., None] * identity - weight @ share.mT
        posterior = np.linalg.inv(information + identity / of_levels)
        shift = posterior @ np.einsum("bgn,bgnd->bgd", weight, means - by_class)
        fitted = by_class + shift[:, :, None] - (share.mT @ shift)[:, None]
        shared = posterior @ share
        variance = np.einsum("bgg->bg", posterior)[..., None] - 2 * shared
        variance += 1 / total + np.sum(share * shared, axis=1, keepdims=True)
        left = np.maximum(1 - weight * variance, 1e-9)

        free = n_levels - np.einsum("bgg->b", posterior)[:, None, None] / of_levels
        of_levels = (LEVEL_VARIANCE + np.sum(shift**2, (1, 2), keepdims=True) / d) / (1 + free)
        own = np.mean((means - fitted) ** 2, axis=-1) * (of_strata * weight) ** 2
        free = np.sum(of_strata * weight * left, axis=(1, 2), keepdims=True)
        of_strata = (STRATUM_VARIANCE + own.sum(axis=(1, 2), keepdims=True)) / (1 + free)
    return means - (means - fitted) / left[..., None], variance / left + of_strata


def level_priors(moments: Moments, pooled: Pooled, n_levels: int) -> Prior:
    """Each stratum's prior is what the other strata say of it. Fields are (B, strata, ...).

    So it keeps its closed form, and with few rows or none it is its class at the other levels,
    moved and widened as the other classes are at this one. All is worked in units in which the
    pooled covariance is the identity.
    """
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


class ByLevel(NamedTuple):
    """The default prior, for classes that are the strata of so many levels."""

    n_levels: int


# The user's prior, or which default to estimate.
Recipe: TypeAlias = Prior | ByLevel | None


def recipe_for(given: Prior | None, levels: Levels | None) -> Recipe:
    return ByLevel(levels.size) if levels and given is None else given


def estimated_priors(
    recipe: Recipe,
    moments: Moments,
    q: int,
    variance: Float[np.ndarray, "B q+d"],
    rounding: Float[np.ndarray, "q+d"] | float = 0.0,
) -> Prior:
    """The priors of B tables. The other arguments are those of ``pooled_fit``."""
    pooled = pooled_fit(moments, q, variance, rounding)
    if isinstance(recipe, ByLevel):
        return level_priors(moments, pooled, recipe.n_levels)
    return overlaid(recipe, default_priors(moments, pooled))


def overlaid(given: Prior | None, default: Prior) -> Prior:
    """The user's prior, with whatever it leaves open taken from the default."""
    if given is None:
        return default
    return Prior(
        *(fallback if own is None else own for own, fallback in zip(given, default, strict=True))
    )


def is_estimated(recipe: Recipe, q: int) -> bool:
    """Whether any of the prior comes from the rows."""
    return not isinstance(recipe, Prior) or (q > 0 and any(field is None for field in recipe))


def for_columns(recipe: Recipe, columns: Int[np.ndarray, "kept"], q: int) -> Recipe:
    return of_columns(recipe, columns, q) if isinstance(recipe, Prior) else recipe


def prior_in_use(recipe: Recipe, moments: Moments, q: int) -> Prior:
    """The whole prior of one table of standard rows."""
    one_table = Moments(*(field[None] for field in moments))
    given = recipe if isinstance(recipe, Prior) else None
    variance = np.ones((1, moments.origin.shape[1]))
    found = estimated_priors(None if given else recipe, one_table, q, variance)
    prior = Prior(*(field[0, 0] if field.shape[1] == 1 else field[0] for field in found))
    if not isinstance(recipe, ByLevel):
        prior = prior._replace(kappa=float(prior.kappa), df=float(prior.df))
    return overlaid(given, prior)
