"""Order statistics of thresholds: the one thing that NumPy and a program find by other means.

NumPy sorts. A program finds a quantile bit by bit, from masked sums. That compiles quickly, and
needs no exchange of rows between devices.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jsetclass._arrays import Array, is_traced
from jsetclass._engine import segment_max, segment_sum, take


class _Sorted:
    def __init__(self, values: np.ndarray, weight: Any, part: Any, size: int) -> None:
        self.before, self.parts = None, [values]
        if weight is not None:
            order = np.argsort(values)
            self.parts, self.before = [values[order]], np.cumsum(weight[order])
            return
        if part is not None:
            order = np.argsort(part.astype(np.min_scalar_type(size)), kind="stable")  # linear time
            self.parts = np.split(values[order], np.cumsum(np.bincount(part, None, size))[:-1])
        self.parts = [np.sort(own) for own in self.parts]

    def _at(self, place: Any, given: np.ndarray) -> np.ndarray:
        def of_part(values: np.ndarray, given: Any) -> Any:
            if not len(values):
                return np.zeros_like(given, float)
            at = place(values, given)
            return np.where(at >= 0, values.take(at, mode="clip"), 0)

        if len(self.parts) == 1:
            return of_part(self.parts[0], given)
        return np.array(list(map(of_part, self.parts, given)))

    def quantile(self, may_lose: Float[np.ndarray, "K"]) -> Float[np.ndarray, "K"]:
        lost = np.floor(may_lose).astype(int)
        if self.before is not None:
            lost = np.where(may_lose < 0, -1, np.searchsorted(self.before, may_lose, "right"))
        return self._at(lambda _, lost: lost, lost)

    def last_below(self, limit: Float[np.ndarray, "K"]) -> Float[np.ndarray, "K"]:
        return self._at(lambda values, limit: np.searchsorted(values, limit) - 1, limit)


def _keys(values: Float[Array, "n"]) -> Int[Array, "n"]:
    """Integers >= 0 that sort as these values >= 0 do: their bits, which takes no sort.

    A TPU emulates float64 and cannot give its bits, so those values get their ranks.
    """
    if values.dtype == np.float32:
        return lax.bitcast_convert_type(values, np.int32)
    return jnp.searchsorted(jnp.sort(values), values).astype(np.int32)


class _Masked(NamedTuple):
    values: Float[Array, "n"]
    weight: Any
    part: Any
    size: int

    def _below(self, values: Array, limit: Array) -> Bool[Array, "*K n"]:
        return values < (limit[:, None] if self.part is None else take(limit, self.part))

    def _largest(self, is_counted: Bool[Array, "*K n"]) -> Float[Array, "K"]:
        values = jnp.where(is_counted, self.values, 0)
        if self.part is None:
            return values.max(axis=1)
        return jnp.maximum(segment_max(values, self.part, self.size), 0)

    def quantile(self, may_lose: Float[Array, "K"]) -> Float[Array, "K"]:
        keys = _keys(jnp.abs(self.values))
        weight = jnp.ones_like(self.values) if self.weight is None else self.weight

        def next_bit(done: Array, found: Array) -> Array:
            trial = found | (jnp.ones_like(found) << (30 - done).astype(found.dtype))
            lost = weight * self._below(keys, trial)
            lost = lost.sum(1) if self.part is None else segment_sum(lost, self.part, self.size)
            return jnp.where(lost <= may_lose, trial, found)

        found = lax.fori_loop(0, 31, next_bit, jnp.zeros(may_lose.shape, keys.dtype))
        return jnp.where(may_lose >= 0, self._largest(self._below(keys - 1, found)), 0)

    def last_below(self, limit: Float[Array, "K"]) -> Float[Array, "K"]:
        return self._largest(self._below(self.values, limit))


def ordered(values: Float[Any, "n"], weight: Any = None, part: Any = None, size: int = 1) -> Any:
    """Thresholds >= 0: with a ``weight`` for each, or in ``size`` parts, or neither.

    ``quantile(may_lose)`` is the largest with at most so much weight below it, and
    ``last_below(limit)`` the largest under that. They take a number for each part, or with no parts
    any number of them. Where there is no such threshold they give 0.
    """
    return (_Masked if is_traced(values) else _Sorted)(values, weight, part, size)


def sorted_with(values: Float[Any, "m"], codes: Int[Any, "m"]) -> tuple[Any, Any]:
    """Values >= 0 in order, each with its code. Those of code 0 are dropped, or else set to 0.

    A float32's bits sort as it does, and are quicker to sort and to compile.
    """
    if is_traced(values):
        values, is_narrow = jnp.where((codes > 0) & (values > 0), values, 0), values.dtype == "f4"
        keys: Any = _keys(values) if is_narrow else values
        keys, codes = lax.sort((keys, codes), is_stable=False)
        return lax.bitcast_convert_type(keys, np.float32) if is_narrow else keys, codes
    values, codes = values[codes > 0], codes[codes > 0]
    with np.errstate(over="ignore"):
        narrow = np.abs(values.astype(np.float32))
    if not (narrow == values).all():
        order = np.argsort(values)
        return values[order], codes[order]
    both = np.sort(narrow.view(np.uint32).astype(np.int64) << 32 | codes)
    return (both >> 32).astype(np.uint32).view(np.float32).astype(float), both & 0xFFFFFFFF
