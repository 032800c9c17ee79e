"""The Student-t's degrees of freedom and overall scale, with the rows' weights integrated out.

Given the weights both are pinned down, so drawing them in turn with the weights would crawl. They
are drawn on a short grid instead, along a random line through their present values. Unlike that
of griddy Gibbs (Ritter & Tanner 1992), the grid is placed at random, which keeps the step exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jsetclass._arrays import Array
from jsetclass._engine import segment_sum
from jsetclass.models.augmented._em import NU_RATE, NU_SHAPE

GRID = 5
TAIL_NUMBERS = GRID + 2


class Tails(NamedTuple):
    step: Float[Array, "P 2"]  # of the grid: in log nu, and in the log of the root's scale
    power: Float[Array, "P"]  # of the root's scale, in the posterior density
    by_traits: Float[Array, "P d+1"]  # how many rows have 0, 1, ..., d traits


def _log_gamma_ratio(x: Array, a: Array) -> Array:
    """log(Gamma(x + a) / Gamma(x) / x^a), by Stirling's series at x + 3.

    It is summed over all rows, so the terms of size x log x must cancel on paper.
    """
    y = x + 3
    series = (y + a - 0.5) * jnp.log1p(a / y) - a + (1 / (y + a) - 1 / y) / 12
    steps = (1 + a / x) * (1 + a / (x + 1)) * (1 + a / (x + 2))
    return series + a * jnp.log1p(3 / x) - jnp.log(steps)


def move_tails(
    tails: Tails,
    log_nu: Float[Array, "P"],
    prior_energy: Float[Array, "P"],
    rows: list[tuple[Int[Array, "B"], Float[Array, "B m"], Float[Array, "B m"]]],
    log_uniform: Float[Array, "P 7"],
) -> tuple[Float[Array, "P"], Float[Array, "P"]]:
    """The new log nu, and what multiplies the root.

    ``rows`` holds blocks: each one's class, and its rows' trait counts and squared distances.
    """
    place = jnp.arange(GRID) - jnp.floor(GRID * jnp.exp(log_uniform[:, :1])).clip(max=GRID - 1)
    angle = np.pi * jnp.exp(log_uniform[:, 1:2])
    log_nus = log_nu[:, None] + place * jnp.cos(angle) * tails.step[:, :1]
    log_scales = place * jnp.sin(angle) * tails.step[:, 1:]
    nu = jnp.exp(log_nus)

    log_density = NU_SHAPE * log_nus - NU_RATE * nu
    log_density += tails.power[:, None] * log_scales
    log_density -= prior_energy[:, None] * jnp.expm1(2 * log_scales)
    constants = _log_gamma_ratio(nu[..., None] / 2, jnp.arange(tails.by_traits.shape[1]) / 2)
    log_density += jnp.sum(tails.by_traits[:, None] * constants, axis=-1)
    stretch = jnp.exp(2 * log_scales) / nu
    for owner, traits, distance in rows:
        terms = (nu[owner, :, None] + traits[:, None]) / 2
        terms *= jnp.log1p(distance[:, None] * stretch[owner, :, None])
        log_density -= segment_sum(terms.sum(axis=-1), owner, len(log_nu))

    # Gumbel noise turns the largest into a draw.
    chosen = jnp.argmax(log_density - jnp.log(-log_uniform[:, 2:]), axis=1)[:, None]
    picked = jnp.arange(GRID) == chosen
    return jnp.sum(picked * log_nus, axis=1), jnp.exp(jnp.sum(picked * log_scales, axis=1))
