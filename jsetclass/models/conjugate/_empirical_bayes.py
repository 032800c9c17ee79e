"""The default prior, by empirical Bayes: it is estimated from the rows of all classes.

Each function works on B tables at once, such as one for each fold. ``default_priors`` gives all
classes one prior, ``level_priors`` gives each class one for each level of ``covariance_by``, and a
``Recipe`` says which is wanted. All but the priors by level may be traced.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._arrays import Array, is_traced, namespace
from jsetclass._engine import unfused
from jsetclass.models._algebra import (
    among,
    congruent,
    diagonal,
    log_det_of_blends,
    product,
    whitening,
)
from jsetclass.models._student_t import bounded_log_gamma
from jsetclass.models.conjugate._niw import Moments, Prior, of_columns, prior_gram
from jsetclass.models.data import Levels

# Nodes for df - d - 1: from QDA-like to, in effect, LDA.
EXCESS_DF = np.geomspace(1, 1e4, 25)
# A variance below this share of the overall one is rounding.
NO_VARIANCE = 1e-22

# Before any rows, levels are expected to differ in their means, and classes in that difference, by
# these variances. Each guess is worth one level, or one stratum.
LEVEL_VARIANCE = 0.5
STRATUM_VARIANCE = 0.1
MACKAY_ROUNDS = 3


def _nodes(like: Any) -> Any:
    # A copy, since JAX remembers a constant's type by its identity, even if 64 bits are switched.
    return namespace(like).asarray(EXCESS_DF.copy())


def evidence_of_counts(count: Int[Array, "*B K"], kept: Bool[Array, "d"]) -> Float[Array, "*B E"]:
    """The terms of the log marginal likelihood that depend only on the classes' sizes."""
    xp, excess, d = namespace(count, kept), _nodes((count, kept)), kept.sum()
    sizes, which = (count, ...) if xp is not np else np.unique(count, return_inverse=True)
    n, k = sizes[..., None], xp.cumsum(kept)[:, None] + 1.0
    terms = bounded_log_gamma(excess + n[..., None], k) - bounded_log_gamma(excess, k)
    terms = (terms * kept[:, None]).sum(axis=-2) - d * (d + 1) / 4 * xp.log1p(n / excess)
    return terms[which].sum(axis=-2)


def _top_of_parabola(evidence: Float[Array, "B E"]) -> Float[Array, "B"]:
    """Through the best three nodes. Unlike the best node, it moves little if the evidence does."""
    xp, places = namespace(evidence), np.arange(len(EXCESS_DF))
    top = evidence.max(axis=1, keepdims=True)
    is_best = evidence == (unfused(top) if is_traced(top) else top)
    best = xp.where(is_best, places, len(places)).min(axis=1).clip(1, len(places) - 2)
    before, at, after = (
        xp.where(places == best[:, None] + step, evidence, 0).sum(axis=1) for step in (-1, 0, 1)
    )
    step = (after - before) / xp.maximum(2 * (2 * at - before - after), 1e-12)
    return xp.exp(np.log(EXCESS_DF[1]).item() * (best + step.clip(-1, 1)))


def best_excess(
    scatter: Float[Array, "B K d d"],
    count: Int[Array, "B K"],
    kept: Bool[Array, "d"] | None = None,
    of_counts: Float[Array, "B E"] | None = None,
) -> Any:
    """The df - d - 1 under which K scatter matrices are likeliest, if the identity is expected.

    Where a class is like the others, its blend with the identity is near that, so nothing large has
    to cancel.
    """
    d, excess = scatter.shape[-1], _nodes((scatter, count))
    if kept is None:
        kept = np.ones(d, bool)
    else:
        left_out = np.eye(d, dtype=bool) & ~kept
        scatter = among(kept, scatter) + left_out * (count[..., None, None] - 1)
    of_counts = evidence_of_counts(count, kept) if of_counts is None else of_counts
    log_det = log_det_of_blends(scatter, count, excess)
    df = excess + kept.sum() + 1 + count[..., None]
    return _top_of_parabola(of_counts - (df / 2 * log_det).sum(axis=1))


class Axes(NamedTuple):
    """For moments that are not of the traits, but of ``whiten`` @ traits."""

    whiten: Float[Array, "d d"]
    restore: Float[Array, "d d"]  # its inverse


class Pooled(NamedTuple):
    """What the classes of B tables share. ``trend`` takes the shared slopes out of a row."""

    slopes: Any  # (B, q, d)
    slope_precision: Any  # (B, q, q)
    trend: Any  # (B, q + d, d)
    covariance: Any  # (B, d, d)
    whiten: Any  # (B, d, d)
    means: Any  # (B, N, d)
    centre: Any  # (B, 1, d)
    between: Any  # (B,): the variance of the whitened means, or at least 1
    kept: Bool[Array, "d"] | None

    def prior(self) -> Prior:
        """All but its df and scale."""
        kappa = 1 / self.between[:, None]
        return Prior(
            self.centre, kappa, None, None, self.slopes[:, None], self.slope_precision[:, None]
        )


def _shared_slopes(moments: Moments, variance: Float[Array, "B q"]) -> tuple[Any, Any]:
    """The centre of the slopes' prior, and its precision, which is worth one row."""
    xp, q = namespace(moments), variance.shape[1]
    count, level, pooled = moments.rows[..., None], moments.mean()[..., :q], moments.within()
    precision = (pooled[:, :q, :q] + product(level.mT, level * count)) / count.sum(1)[:, None].clip(
        1
    )
    # This keeps collinear covariates apart.
    precision += (
        max(1e-6, 1e3 * float(xp.finfo(pooled.dtype).eps)) * xp.eye(q) * variance[..., None]
    )
    whiten = whitening(pooled[:, :q, :q] + precision)
    return product(whiten.mT, product(whiten, pooled[:, :q, q:])), precision


def pooled_fit(
    moments: Moments,
    q: int,
    variance: Float[Array, "B q+d"],
    kept: Bool[Array, "d"] | None = None,
    axes: Axes | None = None,
) -> Pooled:
    """The covariance is the pooled one, moved towards its diagonal if rows are few.

    Args:
        moments: of rows whose q covariates have mean 0.
        variance: each column's, over all classes.
        kept: the traits that count, if not all do. The others are 0 in every row.
        axes: those of the moments, if they are not the traits'.
    """
    xp = namespace(moments)
    present = (moments.rows > 0)[..., None]
    n, n_classes = moments.rows.sum(axis=1)[:, None], present.sum(axis=1)
    means, pooled = moments.mean(), moments.within()
    batch, width = len(pooled), pooled.shape[-1] - q
    d = width if kept is None else kept.sum()
    slopes, slope_precision = xp.zeros((batch, 0, width)), xp.zeros((batch, 0, 0))
    trend = xp.broadcast_to(xp.eye(width), (batch, width, width))
    if q:
        slopes, slope_precision = _shared_slopes(moments, variance[:, :q])
        trend = xp.concatenate([-slopes, trend], axis=1)
        means, pooled = product(means, trend), congruent(trend.mT, pooled)

    freedom = xp.maximum(n - n_classes - q, 0)
    pooled = pooled / xp.maximum(freedom, 1)[..., None]
    own = diagonal(congruent(axes.restore, pooled) if axes else pooled)
    varies = own > NO_VARIANCE * variance[:, q:]
    # A trait that no class varies in gets a small share of its overall variance.
    wanted = xp.where(varies, own, xp.where(freedom > 0, 1e-4, 1.0) * variance[:, q:])
    shrinkage = xp.maximum((d + 1) / (freedom + d + 1), 1e-5)
    added = (wanted - own + shrinkage * own)[..., None] * xp.eye(width)
    covariance = (1 - shrinkage[..., None]) * pooled + (
        congruent(axes.whiten, added) if axes else added
    )
    covariance = covariance if kept is None else among(kept, covariance)

    whiten = whitening(covariance)
    centre = (means * present).sum(axis=1, keepdims=True) / xp.maximum(n_classes, 1)[:, None]
    offsets = product((means - centre) * present, whiten.mT)
    between = xp.sum(offsets**2, axis=(1, 2)) / xp.maximum(
        d * xp.maximum(n_classes[:, 0] - 1, 1), 1
    )
    between = xp.maximum(between, 1)
    return Pooled(slopes, slope_precision, trend, covariance, whiten, means, centre, between, kept)


def default_priors(moments: Moments, pooled: Pooled, of_counts: Any = None) -> Prior:
    """For each of B tables, a prior between LDA and QDA, as its rows ask. Fields are (B, 1, ...).

    Its df maximises the marginal likelihood, with the expected covariance held fixed. It is that of
    the traits that count. ``of_counts`` is their ``evidence_of_counts``, if that is known.
    """
    prior, width = pooled.prior(), pooled.whiten.shape[-1]
    gram = moments.gram + prior_gram(prior._replace(scale=np.zeros((0, 0))), moments.origin)
    fitted = product(whitening(gram[..., :-width, :-width]), gram[..., :-width, -width:])
    residual = gram[..., -width:, -width:] - product(fitted.mT, fitted)
    residual = congruent(pooled.whiten[:, None], residual)
    excess = best_excess(residual, moments.rows, pooled.kept, of_counts)[:, None]
    df = excess + (width if pooled.kept is None else pooled.kept.sum()) + 1
    return prior._replace(df=df, scale=excess[..., None, None] * pooled.covariance[:, None])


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

    whiten = whitening(shape)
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
    variance: Float[Array, "B q+d"],
    kept: Bool[Array, "d"] | None = None,
    axes: Axes | None = None,
    of_counts: Any = None,
) -> Prior:
    """The priors of B tables. See ``pooled_fit`` and ``default_priors`` for the arguments."""
    pooled = pooled_fit(moments, q, variance, kept, axes)
    if isinstance(recipe, ByLevel):
        return level_priors(moments, pooled, recipe.n_levels)
    return overlaid(recipe, default_priors(moments, pooled, of_counts))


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
