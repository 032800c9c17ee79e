"""All that the closed form does differently in NumPy and under a transform.

Matrices are the last two axes. NumPy has LAPACK and float64. Traced arrays go to
``_small_matrices``, and may be float32, so the formulas here avoid differences of large terms.
"""

from functools import reduce
from operator import add
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float
from scipy import special

from jsetclass._arrays import Array, is_traced, namespace
from jsetclass._engine import matmul, on_cpu, unfused
from jsetclass.models import _small_matrices as small


def _batch_last(a: Any) -> Any:
    return jnp.moveaxis(a, (-2, -1), (0, 1))


def product(a: Float[Array, "*#B i k"], b: Float[Array, "*#B k j"]) -> Any:
    if not is_traced(a, b):
        return a @ b
    if not small.is_thin(*a.shape[-2:]):
        return matmul(a, b)
    if not on_cpu():
        # A GPU's compiler would take minutes to weigh the ways of fusing a chain of these.
        return unfused((a[..., None] * b[..., None, :, :]).sum(axis=-2))
    return reduce(add, (a[..., k, None] * b[..., None, k, :] for k in range(a.shape[-1])))


def congruent(a: Float[Array, "*#B i k"], s: Float[Array, "*#B k k"]) -> Any:
    """a s a'."""
    return product(product(a, s), a.mT)


def outer(x: Any) -> Any:
    return x[..., :, None] * x[..., None, :]


def diagonal(a: Float[Array, "*B d d"]) -> Any:
    if not is_traced(a):
        return np.linalg.diagonal(a)
    return jnp.moveaxis(small.diagonal(_batch_last(a)), 0, -1)


def among(kept: Bool[Array, "*#B d"], a: Float[Array, "*B d d"]) -> Any:
    """The matrix over the kept columns, and the identity over the others."""
    return namespace(kept, a).where(outer(kept), a, np.eye(a.shape[-1], dtype=bool))


def plus_corner(a: Float[Array, "*B p p"], corner: Float[Array, "*#B d d"]) -> Any:
    """With the smaller matrix added to the last rows and columns. NumPy does it in place."""
    first = a.shape[-1] - corner.shape[-1]
    if is_traced(a, corner):
        return a + jnp.pad(corner, [(0, 0)] * (corner.ndim - 2) + [(first, 0)] * 2)
    a[..., first:, first:] += corner  # type: ignore[index]
    return a


def whitening(a: Float[Array, "*B d d"]) -> Any:
    """The inverse of the lower Cholesky factor: v with v a v' = I."""
    if not is_traced(a):
        return np.linalg.inv(np.linalg.cholesky(a))
    return jnp.moveaxis(small.whitening(_batch_last(a)), (0, 1), (-2, -1))


def log_det_of_blends(
    scatter: Float[Array, "*B d d"], n: Float[Array, "*B"], excess: Float[Array, "E"]
) -> Float[Array, "*B E"]:
    """log det((excess I + scatter) / (excess + n)), for each excess."""
    if not is_traced(scatter, n):
        n, spread = n[..., None], np.linalg.eigvalsh(scatter).clip(min=0)
        return np.log1p((spread - n)[..., None] / (excess + n[..., None])).sum(axis=-2)
    middle, before = small.tridiagonal(_batch_last(scatter))
    excess = excess.reshape(-1, *[1] * (middle.ndim - 1))
    share = 1 / (excess + n)

    def next_pivot(j: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot, total = state
        own = jnp.maximum(middle[j] - before[j] / pivot, 0)
        ratio = (excess + own) * share
        # log1p, from the cheaper log and what rounding took from its argument.
        lost = jnp.where(abs(ratio - 1) < 0.5, (own - n) * share - (ratio - 1), 0)
        return excess + own, total + jnp.log(ratio) + lost

    ones = jnp.ones((len(excess), *middle.shape[1:]), scatter.dtype)
    return jnp.moveaxis(small.repeat(len(middle), next_pivot, (ones, 0 * ones))[1], 0, -1)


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


def log_gamma_ratio(v: Float[Array, "*#cells"], k: Any) -> Any:
    """log Gamma((v + k) / 2) - log Gamma(v / 2)."""
    if not is_traced(v, k):
        return special.gammaln((v + k) / 2) - special.gammaln(v / 2)
    return bounded_log_gamma(v, k) - _stirling_error(v / 2) + k / 2 * jnp.log(v / 2)
