"""Random numbers for a sweep: one batch of uniform ones, and other variates made from those."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, UInt32

from jsetclass._arrays import Array

# A gamma variate takes this many normal numbers, and as many uniform ones.
GAMMA_NUMBERS = 3


def threefry(key: UInt32[Array, "2"], count: int) -> UInt32[Array, "2 count"]:
    """Threefry-2x32 (Salmon et al. 2011) of the counters (i, 0).

    It is JAX's own generator. JAX runs its rounds as a loop on a CPU, which is ten times slower.
    """
    words = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a = jnp.arange(count, dtype=np.uint32) + words[0]
    b = words[1]
    for turn in range(1, 6):
        for bits in (13, 15, 26, 6) if turn % 2 else (17, 29, 16, 24):
            a += b
            b = (b << bits | b >> (32 - bits)) ^ a
        a += words[turn % 3]
        b += words[(turn + 1) % 3] + turn
    return jnp.stack([a, b])


class Noise(NamedTuple):
    normal: Float[Array, "a *shape"]
    log_uniform: Float[Array, "b *shape"]


def noise_for(
    key: UInt32[Array, "2"], sizes: list[tuple[int, int, tuple[int, ...]]], dtype: np.dtype
) -> list[Noise]:
    """Each size is (a, b, shape)."""
    shapes = [(count, *shape) for *counts, shape in sizes for count in counts]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
    bits = threefry(key, (ends[-1] + 1) // 2).ravel()
    # Never 0 or 1, where the normal's quantile is infinite.
    u = ((bits >> 9).astype(np.int32).astype(dtype) + 0.5) / 2**23
    parts = [part.reshape(shape) for part, shape in zip(jnp.split(u, ends), shapes, strict=False)]
    return [
        Noise(2**0.5 * lax.erf_inv(2 * for_normal - 1), jnp.log(for_log))
        for for_normal, for_log in zip(parts[::2], parts[1::2], strict=True)
    ]


def gamma(shape: Float[Array, "*n"], noise: Noise) -> Float[Array, "*n"]:
    """Gamma(shape), by the method of Marsaglia & Tsang (2000) at shape + 1, with no loop.

    JAX's own loops for each number, which is many times slower on a CPU. Two tries both fail for
    at most 1 number in 1,000. That one takes a third untested, whose law is within 3% of right.
    """
    base = shape + 2 / 3
    unit = lax.rsqrt(9 * base)
    first, second, third = (jnp.maximum(x * unit, -0.99) for x in noise.normal[:GAMMA_NUMBERS])

    def accepted(step: Array, log_uniform: Array) -> Array:
        # The log of the acceptance ratio, with its terms of size ``base`` cancelled.
        return log_uniform < 3 * base * (jnp.log1p(step) - step + step**2 / 2 - step**3 / 3)

    step = jnp.where(accepted(second, noise.log_uniform[1]), second, third)
    step = jnp.where(accepted(first, noise.log_uniform[0]), first, step)
    return base * (1 + step) ** 3 * jnp.exp(noise.log_uniform[2] / shape)
