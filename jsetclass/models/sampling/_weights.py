"""Weights that make few draws worth many, and the means and errors that they give.

With g the potential's slope in z, the functions g_i and (z_i g_j + z_j g_i) / 2 - [i = j] have
posterior mean 0: they are zero-variance control variates (Mira, Solgi & Imparato 2013). The draws'
weights are tilted exponentially until the weighted means are 0 too. If the posterior is normal, the
mean of any quadratic is then exact. The weights are positive, and serve every row.

The weights of L draws are an array (L, 1 + B). The first column sums to 1. Each other is the change
in it when one batch of draws is deleted, so one product gives a mean and its jackknife error.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass.models._likelihood import BATCHES, Mean
from jsetclass.models.sampling._model import Drawn

DRAWS_A_TERM = 4
# The work grows with the square of the terms, and beyond so many more draws are the better buy.
MOST_TERMS = 256
MOST_NEWTON_STEPS = 8
RIDGE = 1e-4
# Terms so far below the largest add nothing, and as subnormal numbers would slow a CPU.
LEAST_LOG_TERM = -30


def _term_counts(n_draws: int, dimension: int) -> list[int]:
    """Of the second order, its diagonal, the first order and none: those that the draws carry."""
    counts = (dimension * (dimension + 3) // 2, 2 * dimension, dimension, 0)
    return [own for own in dict.fromkeys(counts) if own <= min(n_draws / DRAWS_A_TERM, MOST_TERMS)]


def _terms(z: Float[Array, "J L D"], slope: Float[Array, "J L D"], count: int) -> Array:
    """The first ``count`` control variates, each scaled to a mean square of 1."""
    xp, dimension = engine.active_namespace(), z.shape[2]
    z = z - z.mean(axis=1, keepdims=True)
    terms = [slope, z * slope - 1]
    if count > 2 * dimension:
        i, j = np.triu_indices(dimension, 1)
        terms.append(z[..., i] * slope[..., j] + z[..., j] * slope[..., i])
    joined = xp.concatenate(terms, axis=2)[..., :count]
    return xp.nan_to_num(joined / xp.sqrt(xp.mean(joined**2, axis=1, keepdims=True)))


def _tilted(terms: Float[Array, "J L P"]) -> tuple[Float[Array, "J L"], Bool[Array, "J"]]:
    """By Newton's method; and whether that has ended with weights that waste few draws."""
    xp, (size, n_draws, count) = engine.active_namespace(), terms.shape

    def weights_at(tilt: Array) -> Array:
        log_weights = (terms @ tilt[..., None])[..., 0]
        weights = xp.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

    def improved(state: Any) -> Any:
        tilt, _, steps = state
        weighted = terms.mT * weights_at(tilt)[:, None]
        mean = weighted.sum(axis=2)
        covariance = weighted @ terms - mean[:, None] * mean[..., None] + RIDGE * xp.eye(count)
        step = engine.solve_positive(covariance, mean + RIDGE * tilt)
        gain = xp.abs(xp.sum(step * (mean + RIDGE * tilt), axis=1))
        return tilt - step / xp.maximum(xp.sqrt(gain), 1)[:, None], gain, steps + 1

    tilt, gain, _ = engine.repeat_while(
        lambda state: (state[1] > 1e-4).any() & (state[2] < MOST_NEWTON_STEPS),
        improved,
        (xp.zeros((size, count)), xp.ones(size), xp.zeros((), int)),
    )
    weights = weights_at(tilt)
    return weights, (gain <= 1e-4) & (xp.sum(weights**2, axis=1) < 3 / n_draws)


def _with_changes(weights: Float[Array, "J L"], terms: Float[Array, "J L P"]) -> Array:
    """Without a batch, the other weights change by a linear function of the terms."""
    xp, (size, n_draws, count) = engine.active_namespace(), terms.shape
    batches = min(BATCHES, n_draws)
    length = n_draws // batches  # A few draws at the end may be in no batch.
    design = xp.concatenate([xp.ones((size, n_draws, 1)), terms], axis=2)
    weighted = design * weights[..., None]
    own, own_weighted = (
        x[:, : batches * length].reshape(size, batches, length, -1) for x in (design, weighted)
    )
    whole = weighted.mT @ design + RIDGE * np.diag(np.arange(count + 1) > 0)
    slopes = engine.solve_positive(whole[:, None] - own_weighted.mT @ own, own_weighted.sum(axis=2))
    is_deleted = np.arange(n_draws)[:, None] // length == np.arange(batches)
    changes = xp.where(is_deleted, -weights[..., None], weighted @ slopes.mT)
    found = xp.concatenate([weights[..., None], changes * np.sqrt(1 - 1 / batches)], axis=2)
    return found.astype(engine.float_type())


def _weights(draws: tuple[Array, Array, Array], _: None) -> Float[Array, "J L 1+B"]:
    xp = engine.active_namespace()
    z, slope, may_tilt = draws
    counts = _term_counts(*z.shape[1:])
    terms = _terms(z.astype(float), slope.astype(float), counts[0])

    def first_terms(count: Array) -> Array:
        return terms * (np.arange(counts[0]) < count[:, None, None])

    def with_fewer_terms(state: Any) -> Any:
        order, is_done, _ = state
        weights, is_sound = _tilted(first_terms(xp.asarray(counts)[order]))
        is_done = is_sound | (order == len(counts) - 1)
        return order + ~is_done, is_done, weights

    first = (xp.where(may_tilt, 0, len(counts) - 1), xp.zeros(len(z), bool), xp.zeros(z.shape[:2]))
    order, _, weights = engine.repeat_while(lambda s: ~s[1].all(), with_fewer_terms, first)
    return _with_changes(weights, first_terms(xp.asarray(counts)[order]))


def weights_of(
    z: Float[Array, "J L D"], slope: Float[Array, "J L D"], diverged: Int[Array, "J"]
) -> Float[Array, "J L 1+B"]:
    """The means are not 0 if the posterior ends at a wall, which shows as divergences.

    The bias is about the share of steps that diverge, in standard deviations. So the draws keep
    equal weights where that would outweigh half of their own error.
    """
    n_draws, count = z.shape[1], _term_counts(*z.shape[1:])[0] + 1
    draws = (z, slope, diverged <= np.sqrt(n_draws) / 2)
    return engine.map_rows(_weights, draws, None, 8 * count * (n_draws + BATCHES * count))


def equal_weights(size: int, n_draws: int) -> Float[np.ndarray, "J L 1+B"]:
    """Their error is that of batch means."""
    with jax.core.eval_context():
        one = _with_changes(np.full((1, n_draws), 1 / n_draws), np.zeros((1, n_draws, 0)))
    return np.broadcast_to(one, (size, *one.shape[1:]))


def _sums(log_terms: Float[Array, "T L"], weights: Float[Array, "L 1+B"]) -> tuple[Any, Array]:
    """The weighted ``Mean`` without its error, and its relative change without each batch."""
    xp, n_draws = engine.active_namespace(), len(weights)
    top = log_terms.max(axis=1)
    below = log_terms - xp.where(xp.isfinite(top), top, 0)[:, None]
    terms = xp.exp(xp.maximum(below, LEAST_LOG_TERM))
    sums = terms @ weights
    total = sums[:, 0]
    centre = below @ xp.full(n_draws, 1 / n_draws, below.dtype)
    mean = Mean(
        log_f=top + xp.log(total),
        effective=total**2 / ((terms * terms) @ weights[:, 0] ** 2),
        centre=top + centre,
        largest=top,
        variance=xp.maximum(xp.einsum("tl,tl->t", below, below) / n_draws - centre**2, 0),
    )
    return mean, sums[:, 1:] / total[:, None]


def weighted_mean(
    log_terms: Float[Array, "T L"], weights: Float[Array, "L 1+B"], log_ratio: Any = None
) -> Mean:
    """The mean of the terms over the draws; and if it is given, over that of ``log_ratio`` (#T, L).

    For importance sampling, the terms are f times those ratios.
    """
    xp = engine.active_namespace()
    mean, change = _sums(log_terms, weights)
    if log_ratio is not None:
        total, own_change = _sums(log_ratio, weights)
        change = change - own_change
        effective = xp.minimum(mean.effective, total.effective)
        log_f, largest = mean.log_f - total.log_f, mean.largest - total.log_f
        mean = Mean(log_f, effective, None, mean.centre - total.centre, mean.variance, largest)
    return mean._replace(error=xp.sqrt(xp.sum(change**2, axis=1)))


def row_bytes(drawn: Any) -> int:
    """The working memory of a kernel that holds a few numbers for every draw at each row."""
    return 16 * drawn.weights.shape[1]


def _means(rows: Float[Array, "T q+d"], drawn: Drawn) -> Mean:
    def of_problem(_: None, j: Any) -> tuple[None, Mean]:
        return None, weighted_mean(drawn.log_density(j, rows), drawn.weights[j])

    return jax.tree.map(lambda x: x.T, engine.scan(of_problem, None, len(drawn.c))[1])


def means_of(drawn: Drawn, rows: Float[Array, "n q+d"], advance: Any = int) -> Mean:
    """Each row's mean density (n, J) in each problem."""
    with np.errstate(all="ignore"):
        return engine.map_rows(_means, rows, drawn, row_bytes(drawn), advance)
