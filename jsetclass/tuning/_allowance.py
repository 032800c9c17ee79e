"""How many calibration rows a guarantee may miss.

A cost that just misses j of n exchangeable rows misses a Beta(j + 1, n - j) share of new rows
(Vovk, arXiv 1209.2673). A guarantee bounds that share's mean, and a confidence a quantile of it
too. Where ``design_effect`` rows are worth one independent row, j and n are divided by that.
"""

import math
from bisect import bisect_left
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jsetclass._arrays import Array, namespace
from jsetclass._engine import active_namespace, running, scan
from jsetclass._wording import setting
from jsetclass.tuning._rule import Rule

# With fewer, a cluster's b would be very unsure, and on average far too small.
MISSES_IN_A_CLUSTER = 10


def miss_rate_bound(missed: Any, rows: Any, confidence: float | None, design_effect: float) -> Any:
    """The least delta at which a guarantee lets ``missed`` of ``rows`` go."""
    mean = (missed + design_effect) / (rows + design_effect)
    if confidence is None:
        return mean
    distinct, where = np.unique(missed, return_inverse=True)
    quantile = special.betaincinv(
        distinct / design_effect + 1, (rows - distinct) / design_effect, confidence
    )
    return np.maximum(mean, np.where(distinct < rows, quantile, 1)[where].reshape(np.shape(mean)))


def _most_missed(rows: int, delta: float, confidence: float, effect: float) -> int:
    """Negative if even none would not keep the promise."""

    def is_too_many(missed: int) -> bool:
        return special.betainc(missed / effect + 1, (rows - missed) / effect, delta) < confidence

    return bisect_left(range(rows), True, key=is_too_many) - 1


def surely_missable(rule: Rule, total: Float[Array, "K"], mean: Any, most_rows: int) -> Any:
    """How much of each ``total`` weight the rule's confidence lets go.

    Rows of unequal weight have a weighted ``mean`` of it. They are taken as a whole number of
    independent and equal ones, and so are any rows in a program.
    """
    xp, effect = namespace(total, rule.delta), rule.design_effect
    assert rule.confidence is not None
    on_host = np.vectorize(_most_missed, [float])
    if xp is np and mean is None:
        return on_host(total.astype(int), rule.delta, rule.confidence, effect)
    rows = xp.floor(total / (effect * (1 if mean is None else mean)))
    if xp is np:
        missed = on_host(rows.astype(int), rule.delta, rule.confidence, 1)
    else:
        missed = _binomial_quantile(rows, rule.delta, rule.confidence, most_rows)
    return missed * xp.maximum(total / xp.maximum(rows, 1), 1e-6) * (1 + 1e-12)


def _binomial_quantile(
    rows: Float[jax.Array, "parts"], delta: Any, confidence: float, most_rows: int
) -> Float[jax.Array, "parts"]:
    """The largest j for which Binomial(rows, delta) exceeds j with this confidence.

    That is ``_most_missed``. In float32 the incomplete beta function would be
    many rows off, so the terms are built from the ratios of neighbours, outwards from the mean.
    """
    # Eight sd at the widest, beyond which the terms are nothing.
    steps = np.arange(int(4 * most_rows**0.5) + 16, dtype=rows.dtype)[None]
    n = rows[:, None]
    middle = jnp.floor(n * delta)

    def ratio(k: jax.Array) -> jax.Array:
        """P(k + 1) / P(k), for 0 <= k < n."""
        return (n - k) * delta / ((k + 1) * (1 - delta))

    up = middle + steps
    down = middle - 1 - steps
    above = running(jnp.multiply, jnp.where(up < n, ratio(up), 0))
    below = running(jnp.multiply, jnp.where(down >= 0, 1 / ratio(down), 0))
    terms = jnp.concatenate([below[:, ::-1], jnp.ones_like(n), above], axis=1)
    at_most = running(jnp.add, terms)
    allowed = jnp.sum(at_most <= (1 - confidence) * at_most[:, -1:], axis=1)
    return middle[:, 0] - steps.size - 1 + allowed


def rows_needed(rule: Rule) -> int:
    """The fewest rows with which a guarantee can leave a class out."""
    independent = 1 / rule.delta - 1
    if rule.confidence is not None:
        independent = max(independent, math.log1p(-rule.confidence) / math.log1p(-rule.delta))
    return math.ceil(rule.design_effect * independent - 1e-9)


def clusters_by_count(counts: Int[Array, "N"], rule: Rule) -> Int[Array, "N"]:
    """Each class's cluster. From the rarest up, classes join one until it has enough rows.

    That is as many as are expected to show ``MISSES_IN_A_CLUSTER``. Rare classes with equal counts
    stay together. The clusters depend on the labels alone, so no rows are spent on finding them,
    as they are by Ding et al. (arXiv 2306.09335).
    """
    xp, order = active_namespace(), counts.argsort(stable=True)
    enough = MISSES_IN_A_CLUSTER * rule.design_effect / rule.delta
    rising = xp.asarray(counts[order])
    may_start = (xp.diff(rising, prepend=rising[0]) > 0) | (rising >= enough)
    may_start &= rising.sum() - xp.cumsum(rising) + rising >= enough

    def with_class(rows: Any, i: Any) -> tuple[Any, Any]:
        starts = may_start[i] & (rows >= enough)
        return rows * ~starts + rising[i], starts

    return xp.cumsum(scan(with_class, 0 * rising[0], len(counts))[1])[order.argsort()]


def too_few_rows(rule: Rule, counts: Int[Array, "N"], names: Any) -> str | None:
    """A warning, if the guarantee can only be kept by never leaving a class out."""
    needed = rows_needed(rule)
    kind = setting(guarantee=rule.guarantee) if rule.guarantee == "per_class" else "a guarantee"
    asked = f"{kind} at {setting(delta=rule.delta)}"
    remedy = "add rows or raise delta"
    if rule.confidence is not None:
        asked += f" and {setting(confidence=rule.confidence)}"
        remedy = "add rows, raise delta or lower the confidence"
    opening = f"{asked} needs at least {needed} rows"
    if rule.design_effect > 1:
        remedy += f" (here {rule.design_effect:.3g} rows are worth one; with groups, add groups)"
    if rule.guarantee not in (None, "per_class") and counts.sum() < needed:
        return f"{opening} but has {counts.sum()}, so every set holds every class; {remedy}"
    short = [
        f"{name} ({count})" for name, count in zip(names, counts, strict=True) if count < needed
    ]
    if rule.guarantee == "per_class" and short:
        listed = ", ".join(short[:10]) + (f" and {len(short) - 10} more" if len(short) > 10 else "")
        return f"{opening} a class. These have fewer and are in every set: {listed}; {remedy}"
    return None


def too_heavy(rule: Rule, weight: Float[Array, "N"]) -> Bool[np.ndarray, "N"]:
    """The classes of which one missed row would break the guarantee, by the ``weight`` of a row.

    A new row that weighs w is missed for w / (1 + w) of the rate, even if no tuning row is.
    """
    weight = rule.design_effect * np.asarray(weight)
    return weight / (1 + weight) > rule.delta + 1e-9
