"""All that the built-in families' algebra does differently in NumPy and under a transform.

Matrices are the last two axes, and rows the last one. A row of class -1 counts for no class. NumPy
has LAPACK and float64. Traced arrays go to ``_small_matrices``, and may be float32, so the formulas
here avoid differences of large terms.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jsetclass._arrays import Array, is_traced, namespace
from jsetclass._engine import map_rows, matmul, on_cpu, unfused
from jsetclass._indexing import stacks
from jsetclass.models import _small_matrices as small


def product(a: Float[Array, "*#B i k"], b: Float[Array, "*#B k j"]) -> Any:
    if not is_traced(a, b):
        return a @ b
    if not small.is_thin(*a.shape[-2:]):
        return matmul(a, b)
    if not on_cpu():
        # A GPU's compiler would take minutes to weigh the ways of fusing a chain of these.
        return unfused((a[..., None] * b[..., None, :, :]).sum(axis=-2))
    return reduce(add, (a[..., k, None] * b[..., None, k, :] for k in range(a.shape[-1])))


def matrix_product(a: Float[Array, "..."], b: Float[Array, "..."]) -> Any:
    """For large matrices, and for vectors."""
    return matmul(a, b) if is_traced(a, b) else a @ b


def congruent(a: Float[Array, "*#B i k"], s: Float[Array, "*#B k k"]) -> Any:
    """a s a'."""
    return product(product(a, s), a.mT)


def outer(x: Any) -> Any:
    return x[..., :, None] * x[..., None, :]


def diagonal(a: Float[Array, "*B d d"]) -> Any:
    if not is_traced(a):
        return np.linalg.diagonal(a)
    return jnp.moveaxis(small.diagonal(small.batch_last(a)), 0, -1)


def among(kept: Bool[Array, "*#B d"], a: Float[Array, "*B d d"]) -> Any:
    """The matrix over the kept columns, and the identity over the others."""
    return namespace(kept, a).where(outer(kept), a, np.eye(a.shape[-1], dtype=bool))


def with_design(kept: Bool[Array, "d"], width: int) -> Any:
    """A mask of the traits, widened by the columns before them, which always count."""
    return namespace(kept).pad(kept, (width - len(kept), 0), constant_values=True)


def plus_corner(a: Float[Array, "*B p p"], corner: Float[Array, "*#B d d"]) -> Any:
    """With the smaller matrix added to the last rows and columns. NumPy does it in place."""
    first = a.shape[-1] - corner.shape[-1]
    if is_traced(a, corner):
        return a + jnp.pad(corner, [(0, 0)] * (corner.ndim - 2) + [(first, 0)] * 2)
    a[..., first:, first:] += corner  # type: ignore[index]
    return a


def whitening(a: Float[Array, "*B d d"]) -> Any:
    """The inverse of the lower Cholesky factor: v with v a v' = I."""
    xp = namespace(a)
    found = small.batch_first(small.whitening(small.batch_last(xp.asarray(a))))
    return np.ascontiguousarray(found) if xp is np else found


def root_of_inverse(a: Float[Array, "*B d d"]) -> Any:
    """Some v with v v' = (a' a)^-1."""
    return whitening(product(a.mT, a)).mT if is_traced(a) else np.linalg.inv(a)


def least_pivot(dtype: Any) -> float:
    """What rounding may leave in one of the ``pivots``."""
    return max(10 * float(np.finfo(dtype).eps), 1e-10)


def pivots(a: Float[Array, "*B d d"]) -> Any:
    """What the earlier columns leave of each one's diagonal, which is about 1 or less."""
    if is_traced(a):
        return diagonal(whitening(a + least_pivot(a.dtype) * np.eye(a.shape[-1], dtype=bool))) ** -2
    return diagonal(np.linalg.cholesky(a + least_pivot(a.dtype) * np.eye(a.shape[-1]))) ** 2


def squares(z: Float[Array, "*B k m"]) -> Any:
    """Each row's sum of squares."""
    return small.squares(namespace(z).moveaxis(z, -2, 0))


def members(y: Int[Array, "*n"], n_classes: int) -> Bool[Array, "N *n"]:
    return y == np.arange(n_classes).reshape(-1, *[1] * y.ndim)


def _with_lines(y: Int[Array, "*B m"], n_classes: int) -> Int[np.ndarray, "rows"]:
    """1 + the number of each row's line and class; 0 for a row of no class."""
    first = n_classes * np.arange(np.prod(y.shape[:-1], dtype=int)).reshape(*y.shape[:-1], 1)
    return ((y + (first + 1)) * (y >= 0)).ravel()


# On an accelerator the next two select and add. Under ``vmap``, an A100's compiler fails on the
# thin matrix product, and a TPU's takes seconds for each gather.
def sums_by_class(x: Float[Any, "*B k m"], y: Int[Array, "*B m"], n_classes: int) -> Any:
    """Each class's number of rows (*B, N), and their sum (*B, k, N)."""
    if not is_traced(x, y):
        label, shape = _with_lines(y, n_classes), (*y.shape[:-1], n_classes)
        columns = [None, *(own.ravel() for own in np.moveaxis(x, -2, 0))]
        sums = [np.bincount(label, own, 1 + np.prod(shape))[1:].reshape(shape) for own in columns]
        return sums[0], np.stack(sums, axis=-2)[..., 1:, :]
    member = jnp.moveaxis(members(y, n_classes), 0, -2)
    if on_cpu():
        return member.sum(axis=-1), matmul(x, member.mT.astype(x.dtype))
    return member.sum(axis=-1), jnp.where(member[..., None, :, :], x[..., None, :], 0).sum(axis=-1)


def of_own_class(values: Float[Array, "k N"], y: Int[Array, "*n"]) -> Any:
    """values[:, y]. For a row of no class it is some finite number."""
    if not is_traced(values, y):
        return values.take(y, axis=1)
    if on_cpu():
        return values[:, y]
    member = members(y, values.shape[1])
    return jnp.where(member, values.reshape(*values.shape, *[1] * y.ndim), 0).sum(axis=1)


def by_own_class(a: Float[Array, "N k p"], x: Float[Any, "p n"], y: Int[Any, "n"]) -> Any:
    """Each row times its class's matrix, (k, n)."""
    if is_traced(a, x, y):
        own = of_own_class(a.reshape(len(a), -1).T, y)
        return small.applied(own.reshape(*a.shape[1:], -1), x)
    found = np.empty((len(y), a.shape[1]))
    for labels, rows, _ in stacks(y):
        found[rows] = x.T[rows] @ a[labels].mT
    return found.T


def gram_of(z: Float[Array, "*B k m"], weight: Any) -> Any:
    """The sum of weight * w w' over the rows, for w = (1, z)."""
    xp = namespace(z, weight)
    w = xp.concatenate([xp.ones((*z.shape[:-2], 1, z.shape[-1]), z.dtype), z], axis=-2)
    return product(w * weight[..., None, :], w.mT)


def grams_by_class(
    z: Float[Any, "*B k m"], y: Int[Array, "*B m"], n_classes: int, weight: Any = None
) -> Any:
    """``gram_of`` each class's rows, (*B, N, 1 + k, 1 + k)."""
    if is_traced(z, y):
        member = members(y, n_classes) if weight is None else members(y, n_classes) * weight
        if z.shape[-1] == 1:
            return gram_of(z[..., None, :, :], jnp.moveaxis(member, 0, -2))
        return jnp.moveaxis(lax.map(lambda own: gram_of(z, own), member), 0, -3)
    p, columns = z.shape[-2] + 1, np.moveaxis(z, -2, 0).reshape(z.shape[-2], y.size)
    total = np.zeros((1 + n_classes * np.prod(y.shape[:-1], dtype=int), p, p))
    for labels, rows, real in stacks(_with_lines(y, n_classes)):
        own = real if weight is None else real * weight.ravel()[rows]
        total[labels] = gram_of(np.moveaxis(columns[:, rows], 0, 1), own)
    return total[1:].reshape(*y.shape[:-1], n_classes, p, p)


def sum_over_rows(
    kernel: Callable[[Float[Any, "w m"], Int[Any, "m"]], Any],
    X: Float[Array, "n w"],
    y: Int[Array, "n"],
) -> Any:
    """A sum over the rows that have a class, from the ``kernel`` that gives it for some of them."""

    def of_chunk(chunk: Any, _: None) -> Any:
        (X, y), present = chunk
        return kernel(X.T, namespace(X, y).where(present, y, -1))

    return map_rows(of_chunk, (X, y), None, 16 * X.shape[1], using="numpy", summed=True)


def log_det_of_blends(
    scatter: Float[Array, "*B d d"], n: Float[Array, "*B"], excess: Float[Array, "E"]
) -> Float[Array, "*B E"]:
    """log det((excess I + scatter) / (excess + n)), for each excess."""
    if not is_traced(scatter, n):
        n, spread = n[..., None], np.linalg.eigvalsh(scatter).clip(min=0)
        return np.log1p((spread - n)[..., None] / (excess + n[..., None])).sum(axis=-2)
    middle, before = small.tridiagonal(small.batch_last(scatter))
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
