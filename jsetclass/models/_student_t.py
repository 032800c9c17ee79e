"""The log density of a multivariate t, as its peak and its fall from there.

The t has k dimensions and v degrees of freedom. Both are in units in which its scale times v is the
identity, and ``ratio`` is a row's squared length in those. They are apart because many rows share
a peak, which costs more than a fall. Traced arrays may be float32, so they avoid differences of
large terms.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Float
from scipy import special

from jsetclass._arrays import Array, is_traced, namespace


def _stirling_error(x: Float[Array, "*cells"]) -> Any:
    """log Gamma(x) less Stirling's formula. The series is off by about x^-7 / 1680."""
    xp, log_gamma = (jnp, gammaln) if is_traced(x) else (np, special.gammaln)
    r = 1 / x
    by_series = r * (1 / 12 - r**2 * (1 / 360 - r**2 / 1260))
    directly = log_gamma(x) - (x - 0.5) * xp.log(x) + x - np.log(2 * np.pi) / 2
    return xp.where(x > (1680 * float(xp.finfo(x.dtype).eps)) ** (-1 / 7), by_series, directly)


def bounded_log_gamma(t: Float[Array, "*#cells"], k: Any) -> Any:
    """log Gamma((t + k) / 2) - (t + k - 1) / 2 * log(t / 2) + t / 2, less a constant.

    It tends to 0 as t grows.
    """
    return (t + k - 1) / 2 * namespace(t, k).log1p(k / t) - k / 2 + _stirling_error((t + k) / 2)


def log_peak(v: Float[Array, "*#cells"], k: Any) -> Any:
    """log of Gamma((v + k) / 2) / Gamma(v / 2) / pi^(k / 2)."""
    if is_traced(v, k):
        return bounded_log_gamma(v, k) - _stirling_error(v / 2) + k / 2 * jnp.log(v / (2 * np.pi))
    return special.gammaln((v + k) / 2) - special.gammaln(v / 2) - k / 2 * np.log(np.pi)


def log_fall(ratio: Float[Array, "*#cells"], v: Any, k: Any, roughly: bool = False) -> Any:
    """log of (1 + ratio)^((v + k) / 2).

    ``roughly`` is several times as quick, and is off by v roundings: a sampler's v is small.
    """
    xp = namespace(ratio, v, k)
    return (xp.log(1 + ratio) if roughly else xp.log1p(ratio)) * ((v + k) / 2)


def log_normal_peak(k: Any) -> Any:
    """The same peak for a standard normal, whose fall is half the squared length."""
    return -k / 2 * np.log(2 * np.pi)
