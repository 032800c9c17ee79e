"""Ratios of gamma functions, with the terms that grow with n cancelled on paper."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float


def _stirling_series(x: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    r = 1 / x
    return r * (1 / 12 - r**2 * (1 / 360 - r**2 / 1260))


def _stirling_error(x: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    """log Gamma(x) less Stirling's formula. The series is off by about x^-7 / 1680."""
    by_series = x**7 * jnp.finfo(x.dtype).eps > 1 / 1680
    directly = gammaln(x) - (x - 0.5) * jnp.log(x) + x - np.log(2 * np.pi) / 2
    return jnp.where(by_series, _stirling_series(x), directly)


def bounded_log_gamma(t: Float[Array, "*#cells"], k: Float[Array, "*#cells"]) -> Array:
    """log Gamma((t + k) / 2) - (t + k - 1) / 2 * log(t / 2) + t / 2, less a constant.

    It tends to 0 as t grows.
    """
    return (t + k - 1) / 2 * jnp.log1p(k / t) - k / 2 + _stirling_error((t + k) / 2)


def log_gamma_ratio(v: Float[Array, "*#cells"], k: Float[Array, "*#cells"]) -> Array:
    """log Gamma((v + k) / 2) - log Gamma(v / 2)."""
    return bounded_log_gamma(v, k) - _stirling_error(v / 2) + k / 2 * jnp.log(v / 2)
