"""The standard normal between a and b, right far out in its tails; and a t made from it."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import special

Values: TypeAlias = Float[np.ndarray, "*#cells"]

# Over so short an interval the density is flat, and a difference of probabilities is rounding.
NARROW = 1e-6
FURTHEST = 1e8
LEAST_VARIANCE = 1e-8


def _log_density(z: Values) -> Values:
    return -(z**2 + np.log(2 * np.pi)) / 2


class _LowerTail(NamedTuple):
    """An interval, mirrored if it lies mostly above 0: only small probabilities keep digits."""

    sign: Values
    a: Values
    b: Values
    log_below_b: Values
    share: Values  # of the probability below b that lies above a

    @classmethod
    def of(cls, a: Values, b: Values) -> "_LowerTail":
        mirrored = a > -b
        a, b = np.where(mirrored, -b, a), np.where(mirrored, -a, b)
        width = b - a
        b = np.maximum(b, -FURTHEST)
        a = np.minimum(a, b)
        log_below_b = special.log_ndtr(b)
        share = -np.expm1(special.log_ndtr(a) - log_below_b)
        if (narrow := (width < NARROW) | (share <= 0)).any():
            hazard = np.exp(np.clip(_log_density(b) - log_below_b, -600, 20))
            flat = np.clip(width, 1e-40, 1) * hazard
            share = np.where(narrow, np.minimum(flat, 1), share)
        return cls(1 - 2.0 * mirrored, a, b, log_below_b, share)

    def log_mass(self) -> Values:
        return self.log_below_b + np.log(self.share)

    def quantile(self, u: Values) -> Values:
        z = special.ndtri_exp(self.log_below_b + np.log1p(-u * self.share))
        return self.sign * np.clip(z, self.a, self.b)


def log_mass(a: Values, b: Values) -> Values:
    """log(Phi(b) - Phi(a))."""
    return _LowerTail.of(a, b).log_mass()


def truncated_quantile(a: Values, b: Values, u: Values) -> Values:
    """A draw from the interval, for u uniform between 0 and 1."""
    return _LowerTail.of(a, b).quantile(u)


def truncated_moments(a: Values, b: Values) -> tuple[Values, Values]:
    """The mean and the variance. Where their terms cancel, known limits hold them in place."""
    tail = _LowerTail.of(a, b)
    a = np.maximum(tail.a, -10 * FURTHEST)
    b = tail.b
    at_a, at_b = (np.exp(np.minimum(_log_density(z) - tail.log_mass(), 50)) for z in (a, b))
    reach = 1 / np.maximum(-b, 1)
    mean = np.clip(at_a - at_b, np.maximum(a, np.minimum(b, 0) - reach), b)
    most = np.minimum(reach**2, (b - a) ** 2 / 12)
    variance = np.clip(1 + a * at_a - b * at_b - mean**2, most / 16, most)
    return tail.sign * mean, np.maximum(variance, LEAST_VARIANCE)


class TruncatedT(NamedTuple):
    """Very nearly Student's t between a and b, with a density that is known exactly.

    It is the law of t for which z = sign(t) sqrt(c log(1 + t^2 / v)) is normal, with c = v - 1/2
    (Wallace 1959).
    The t's own quantiles cost many times as much, and fail far out.
    """

    v: Values
    c: Values
    tail: _LowerTail

    @classmethod
    def between(cls, a: Values, b: Values, v: Values) -> "TruncatedT":
        c = np.maximum(v - 0.5, v / 2)
        return cls(v, c, _LowerTail.of(_as_normal(a, v, c), _as_normal(b, v, c)))

    def quantile(self, u: Values) -> Values:
        z = self.tail.quantile(u)
        return np.sign(z) * np.sqrt(self.v * np.expm1(np.minimum(z**2 / self.c, 400)))

    def log_density(self, t: Values) -> Values:
        square = np.maximum(t**2 / self.v, 1e-300)
        log = np.log1p(square)
        log_slope = np.log(self.c / self.v * square / log) / 2 - log
        return -(self.c * log + np.log(2 * np.pi)) / 2 + log_slope - self.tail.log_mass()


def _as_normal(t: Values, v: Values, c: Values) -> Values:
    return np.sign(t) * np.sqrt(c * np.log1p(t**2 / v))
