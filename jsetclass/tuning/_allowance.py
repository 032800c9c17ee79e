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
from jaxtyping import Float
from scipy import special

from jsetclass._engine import running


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


def may_miss(rows: int, delta: float, confidence: float | None, design_effect: float = 1.0) -> int:
    """The most of ``rows`` that may go; negative if even none would not keep the promise."""
    on_average = math.floor(delta * (rows + design_effect) - design_effect + 1e-9)
    if confidence is None:
        return on_average

    def is_too_many(missed: int) -> bool:
        return (
            special.betainc(missed / design_effect + 1, (rows - missed) / design_effect, delta)
            < confidence
        )

    return bisect_left(range(min(on_average + 1, rows)), True, key=is_too_many) - 1


def weight_that_may_miss(
    new_row: Float[np.ndarray, "N"], independent: float, delta: float, confidence: float | None
) -> Float[np.ndarray, "N"]:
    """``may_miss`` for rows of unequal weight, as a share of their weight, for each class.

    The new row counts as missed, with the weight that it has if it is of that class (Podkopaev &
    Ramdas, arXiv 2103.03323). A confidence takes the rows as so many ``independent`` equal ones.
    """
    on_average = delta * (1 + new_row) - new_row
    if confidence is None:
        return on_average
    rows = max(int(independent), 1)
    return np.minimum(on_average, may_miss(rows, delta, confidence) / rows)


def may_miss_on_device(
    rows: Float[jax.Array, "parts"], delta: Any, confidence: float, most_rows: int
) -> Float[jax.Array, "parts"]:
    """The largest j for which Binomial(rows, delta) exceeds j with this confidence.

    That is the quantile's bound in ``may_miss``. In float32 the incomplete beta function would be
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


def fewest_rows(delta: float, confidence: float | None, design_effect: float) -> int:
    """The fewest rows for which ``may_miss`` is not negative."""
    independent = 1 / delta - 1
    if confidence is not None:
        independent = max(independent, math.log1p(-confidence) / math.log1p(-delta))
    return math.ceil(design_effect * independent - 1e-9)
