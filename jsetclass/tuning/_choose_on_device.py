"""The rules for b in JAX, with fixed shapes: the twin of ``_choose_on_host``.

Weights are in units of the heaviest row, so that rows which count alike are counted exactly.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jsetclass._engine import running, segment_max, segment_sum, take
from jsetclass._invalid import nan_unless
from jsetclass.metrics._weights import class_counts, weight_of_a_row
from jsetclass.tuning._allowance import may_miss_on_device
from jsetclass.tuning._rule import (
    COVERAGE,
    MARGIN,
    MOST_STEPS,
    Choice,
    Rule,
    is_usable,
    largest_cost,
    log_width,
    past_the_end,
    well_inside,
)


class _Parts(NamedTuple):
    """The rows, in parts that each get a cost of their own."""

    of_row: Int[Array, "n"]
    size: int

    def total(self, values: Float[Array, "n"]) -> Float[Array, "parts"]:
        if self.size == 1:
            return values.sum(keepdims=True)
        return segment_sum(values, self.of_row, self.size)

    def largest(self, values: Float[Array, "n"]) -> Float[Array, "parts"]:
        """Of values >= 0; 0 for a part with no rows."""
        if self.size == 1:
            return values.max(keepdims=True)
        return jnp.maximum(segment_max(values, self.of_row, self.size), 0)

    def below(self, values: Float[Array, "n"], limit: Float[Array, "parts"]) -> Bool[Array, "n"]:
        return values < (limit if self.size == 1 else take(limit, self.of_row))

    def last_below(self, values: Float[Array, "n"], limit: Float[Array, "parts"]) -> Array:
        return self.largest(jnp.where(self.below(values, limit), values, 0))


def _keys(values: Float[Array, "n"]) -> Int[Array, "n"]:
    """Integers >= 0 that sort as these values >= 0 do: their bits, which takes no sort.

    A TPU emulates float64 and cannot give its bits, so those values get their ranks.
    """
    if values.dtype == np.float32:
        return lax.bitcast_convert_type(values, np.int32)
    return jnp.searchsorted(jnp.sort(values), values).astype(np.int32)


def _sorted_with(values: Float[Array, "n"], others: Float[Array, "n"]) -> tuple[Array, Array]:
    """Values >= 0 in order, each with its other. A sort by bits compiles in half the time."""
    is_narrow = values.dtype == np.float32
    keys, others = lax.sort((_keys(values) if is_narrow else values, others), is_stable=False)
    return lax.bitcast_convert_type(keys, np.float32) if is_narrow else keys, others


def _quantiles(
    thresholds: Float[Array, "n"],
    weight: Float[Array, "n"],
    parts: _Parts,
    may_lose: Float[Array, "parts"],
) -> Float[Array, "parts"]:
    """In each part, the largest threshold with at most ``may_lose`` of weight below it.

    The bits of its key are found one at a time.
    """
    thresholds = jnp.abs(thresholds)
    keys = _keys(thresholds)

    def next_bit(done: Array, found: Array) -> Array:
        trial = found | (jnp.ones_like(found) << (30 - done).astype(found.dtype))
        lost = parts.total(weight * parts.below(keys, trial))
        return jnp.where(lost <= may_lose, trial, found)

    found = lax.fori_loop(0, 31, next_bit, jnp.zeros(parts.size, keys.dtype))
    return parts.largest(jnp.where(parts.below(keys - 1, found), thresholds, 0))


def _largest_with(
    limit: Float[Array, "parts"], thresholds: Float[Array, "n"], parts: _Parts, eps: float
) -> tuple[Float[Array, "parts"], Float[Array, "parts"]]:
    """The largest b under ``limit`` that is clear of all thresholds, and the one before it."""

    def is_crowded(b: Array, end: Array) -> Array:
        return (end >= b * (1 - MARGIN / 2)) & (end > 0)

    def step_down(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        b, end, steps = state
        b = jnp.where(is_crowded(b, end), jnp.minimum(b, end * (1 - MARGIN)), b)
        return b, parts.last_below(thresholds, end), steps + 1

    last = parts.last_below(thresholds, limit)
    b = lax.while_loop(
        lambda state: is_crowded(*state[:2]).any() & (state[2] < MOST_STEPS),
        step_down,
        (limit * (1 - MARGIN), last, 0),
    )[0]
    b = jnp.where(limit < np.inf, b, past_the_end(last, eps, jnp))
    b = jnp.minimum(b, largest_cost(eps, jnp))
    return b, parts.last_below(thresholds, b)


def _covering(
    high: Float[Array, "n"],
    y: Int[Array, "n"],
    weight: Float[Array, "n"],
    blocks: Int[Array, "N"],
    rule: Rule,
) -> tuple[Array, Array, Array]:
    """The b that covers, and its plateau's ends."""
    by_class = rule.guarantee == "per_class"
    parts = _Parts(y, len(blocks) if by_class else 1)
    new_row = 1 if rule.guarantee else 0
    weight = jnp.ones_like(weight) if rule.guarantee in ("marginal", "per_class") else weight
    # A product that should be a whole number of rows may have been rounded to just under it.
    rounding = 1 + 2 * jnp.finfo(weight.dtype).eps
    may_lose = rule.delta * (parts.total(weight) + new_row) * rounding - new_row
    if rule.confidence is not None:
        surely = may_miss_on_device(parts.total(weight), rule.delta, rule.confidence, len(y))
        may_lose = jnp.minimum(may_lose, surely)
    upper = _quantiles(high, weight, parts, may_lose)
    if by_class and rule.criterion == "block_covered":
        upper = -segment_max(-upper, blocks, len(blocks))
        b, lower = _largest_with(upper, high, _Parts(take(blocks, y), len(blocks)), rule.eps)
        return b[blocks], lower[blocks], upper[blocks]
    b, lower = _largest_with(upper, high, parts, rule.eps)
    return (b, lower, upper) if by_class else (b[0], lower[0], upper[0])


def _best_plateau(
    low: Float[Array, "n"], high: Float[Array, "n"], weight: Float[Array, "n"], eps: float
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The ends of the widest of the plateaus with the least rate. Rates count from that at 0."""
    ever = (low < high) & (high >= 0)
    ends = jnp.concatenate([low, high, jnp.array([np.inf], low.dtype)])
    change = jnp.concatenate(
        [-weight * (ever & (low >= 0)), weight * ever, jnp.zeros_like(low[:1])]
    )
    ends, change = _sorted_with(jnp.where(ends > 0, ends, 0), change)
    after = running(jnp.add, change)

    # Equal ends are one step, and steps with equal rates one plateau.
    differs = ends[1:] != ends[:-1]
    start = running(jnp.maximum, jnp.arange(len(ends)) * jnp.append(True, differs))
    rate = jnp.append(0, after)[start]
    rounding = 4 * jnp.finfo(weight.dtype).eps * weight.sum()
    same = jnp.minimum(rounding, jnp.where(weight > 0, weight, 1).min() / 2)
    closes = jnp.append(differs & (jnp.abs(after - rate) > same)[:-1], True)
    lower = jnp.append(0, running(jnp.maximum, jnp.where(closes, ends, 0))[:-1])

    rate = jnp.where(closes & is_usable(lower, ends, eps, jnp), rate, np.inf)
    best = jnp.where(rate <= rate.min() + same, log_width(lower, ends, jnp), -np.inf).argmax()
    return lower[best], ends[best]


@jax.custom_jvp
def _moving_with(thresholds: Float[Array, "m"], chosen: Float[Array, "*parts"]) -> Array:
    """The ``chosen`` thresholds, each with the gradient of the row that it belongs to.

    Rows that tie share it. Stutz et al. (arXiv 2110.09192) smooth over more rows.
    """
    return chosen


@_moving_with.defjvp
def _slope_of_chosen(primals: Any, tangents: Any) -> tuple[Array, Array]:
    thresholds, chosen = primals
    is_chosen = (thresholds == chosen[..., None]) & (thresholds > 0) & (thresholds < np.inf)
    share = is_chosen / jnp.maximum(is_chosen.sum(axis=-1, keepdims=True), 1)
    return chosen, jnp.sum(share * tangents[0], axis=-1)


def choose_on_device(
    low: Float[Array, "n"],
    high: Float[Array, "n"],
    y: Int[Array, "n"],
    blocks: Int[Array, "N"],
    rule: Rule,
    weights: Float[Array, "N"] | None,
) -> Choice:
    """Apply a rule to rows that earn its reward when low < b <= high.

    The costs are NaN where the host would refuse the weights, or a row holds a NaN.
    """
    by_class = weight_of_a_row(weights, class_counts(y, len(blocks)))
    by_class = (by_class / by_class.max()).astype(high.dtype)
    weight = take(jnp.where(by_class > 1 - 1e-6, 1, by_class), y)
    fixed_low, fixed_high, weight, eps, delta = lax.stop_gradient(
        (low, high, weight, rule.eps, rule.delta)
    )
    if rule.criterion in COVERAGE:
        fixed_rule = rule._replace(eps=eps, delta=delta)
        b, lower, upper = _covering(fixed_high, y, weight, jnp.asarray(blocks), fixed_rule)
        # b lies within rounding of the threshold ``upper``, and moves with it.
        moved = jnp.nan_to_num(_moving_with(high, upper))
        b += moved - lax.stop_gradient(moved)
    else:
        ends = _best_plateau(fixed_low, fixed_high, weight, eps)
        lower, upper = (_moving_with(jnp.append(low, high), end) for end in ends)
        b = well_inside(lower, upper, rule.eps, jnp)
    at_row = take(b, y) if b.ndim else b
    rate = jnp.sum(weight * ((at_row <= low) | (high < at_row))) / weight.sum()
    refused = jnp.isnan(high + weight).any()
    if rule.guarantee == "marginal":
        refused |= (weight < 1).any()
    b, rate, lower, upper = (nan_unless(~refused, x) for x in (b, rate, lower, upper))
    return Choice(rule.eps * b, b, rate, (lower, upper), jnp.any(upper == np.inf))
