"""Checks of array arguments, made once at the outer edge.

Under a caller's ``jit`` or ``vmap`` values are unknown, so only a wrong shape raises there, and a
bad number comes back as NaN (see ``_invalid``). A JAX array that may ``stay`` is checked on its
devices, and fetched only to say what is wrong with it.
"""

import numbers
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jsetclass._arrays import Array, Blocks, Labels, Proba, is_traced
from jsetclass._engine import map_rows
from jsetclass._forks import refuse_fork
from jsetclass._invalid import nan_unless

SUM_TOLERANCE = 1e-3
# A softmax in bfloat16 rounds its terms, their sum and their quotients, each by up to 2^-8.
SUM_TOLERANCE_IN_16_BITS = 2**-6


class JSetClassWarning(UserWarning):
    """A result was returned, but something about it needs the user's attention."""


_is_quiet = ContextVar("jsetclass_is_quiet", default=False)


@contextmanager
def quietly() -> Iterator[None]:
    """Without our warnings. Unlike a filter, it holds in this thread alone."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    if _is_quiet.get():
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(Path(__file__).parent):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, JSetClassWarning, stacklevel=level)


def listed(items: Any, most: int = 8) -> str:
    """The first few items as a message shows them."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def span(values: Any) -> str:
    low = np.min(values)
    high = np.max(values)
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


@partial(jax.jit, static_argnums=0)
def _holds(test: Callable[..., Any], array: jax.Array, limits: tuple[float, ...]) -> jax.Array:
    return test(array, *limits).all()


def passes_on_device(test: Callable[..., Any], array: Array, *limits: float) -> bool:
    """Whether this is a JAX array with no more to check: it is traced, or passes ``test``."""
    if not isinstance(array, jax.Array) or is_traced(array):
        return is_traced(array)
    refuse_fork()
    with jax.core.eval_context(), jax.transfer_guard("allow"):
        return bool(_holds(test, array, limits))


def _between(array: Array, low: float, high: float) -> jax.Array:
    return jnp.isfinite(array) & (array >= low) & (array <= high)


def numeric(name: str, value: Any, stay: bool = False) -> Array:
    """``value`` as a floating-point array, with NaN where it is masked; tracers pass through."""
    if is_traced(value) or (stay and isinstance(value, jax.Array) and value.dtype.kind != "c"):
        value = value if isinstance(value, jax.Array) else jnp.asarray(value)
        return value if value.dtype in (np.float32, np.float64) else value.astype(float)
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind in "cUS":
            raise TypeError
        array = array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)
        return np.where(value.mask, np.nan, array) if np.ma.is_masked(value) else array
    except (TypeError, ValueError):
        raise ValueError(f"{name} is {value!r:.60}; give real numbers") from None


def in_range(
    name: str, value: Any, low: float = -np.inf, high: float = np.inf, stay: bool = False
) -> Array:
    """Finite numbers from ``low`` to ``high``, both included."""
    array = numeric(name, value, stay)
    if is_traced(array):
        return nan_unless(_between(array, low, high), array)
    if not passes_on_device(_between, array, low, high):
        array = np.asarray(array)
        bad = ~(np.isfinite(array) & (array >= low) & (array <= high))
        if bad.any():
            wanted = "a finite number"
            if high < np.inf:
                wanted = f"a number from {low:g} to {high:g}"
            elif low == 0:
                wanted = "a finite number >= 0 (it cannot be negative)"
            elif low > -np.inf:
                wanted = f"a number >= {low:g}"
            raise ValueError(f"{name} holds {array[bad][0]:g}; give {wanted}")
    return array


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} is {value!r:.60}; give True or False, as a plain value")
    return bool(value)


def scalar(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> Any:
    """One number: a float, unless it is traced."""
    array = in_range(name, value, low, high)
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}; give one number")
    return array if is_traced(array) else float(array)


def share(name: str, value: Any, example: float = 0.05) -> Any:
    if isinstance(value, jax.Array) and is_traced(value := scalar(name, value)):
        return nan_unless((value > 0) & (value < 1), value)
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(
            f"{name} is {value!r}; give a number strictly between 0 and 1, such as {example}"
        )
    return float(value)


def whole(name: str, value: Any, least: int) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} is {value!r}; give a whole number >= {least}")
    return int(value)


def one_of(name: str, value: Any, options: Collection[str | None]) -> None:
    if not (value is None or isinstance(value, str)) or value not in options:
        raise ValueError(f"{name} is {value!r}; choose one of {', '.join(map(repr, options))}")


def _are_probabilities(proba: Array, sum_to_one: bool) -> Array:
    sums_to_one = jnp.abs(proba.sum(axis=-1) - 1) <= SUM_TOLERANCE
    return (proba >= 0).all(axis=-1) & jnp.where(sum_to_one, sums_to_one, (proba <= 1).all(axis=-1))


def _rescaled_from_16_bits(proba: Proba, had_16_bits: bool, xp: ModuleType) -> Proba:
    """Rows whose sum is off only by so coarse a rounding, divided by that sum.

    They may have been widened since, which shows in values that bfloat16 holds exactly.
    """
    total = proba.sum(axis=-1, keepdims=True)
    narrow = proba.astype(np.float32)
    # XLA may skip a cast to bfloat16 and back.
    coarse = lax.reduce_precision(narrow, 8, 7) if xp is jnp else narrow.astype(jnp.bfloat16)
    is_coarse = had_16_bits | (coarse == proba).all(axis=-1, keepdims=True)
    by_rounding = (abs(total - 1) > SUM_TOLERANCE) & (abs(total - 1) <= SUM_TOLERANCE_IN_16_BITS)
    return proba / xp.where(is_coarse & by_rounding, total, 1)


def probabilities(proba: Any, *, sum_to_one: bool = True, stay: bool = False) -> Proba:
    """An array (..., N) whose rows are probabilities."""
    had_16_bits = getattr(proba, "dtype", None) in (np.float16, jnp.bfloat16)
    proba = numeric("proba", proba, stay)
    if proba.ndim == 0 or proba.shape[-1] == 0:
        raise ValueError(f"proba has shape {proba.shape}; give one column for each class")
    if is_traced(proba):
        proba = _rescaled_from_16_bits(proba, had_16_bits, jnp) if sum_to_one else proba
        return nan_unless(_are_probabilities(proba, sum_to_one)[..., None], proba)
    if proba.size == 0 or passes_on_device(_are_probabilities, proba, sum_to_one):
        return proba
    rows = np.asarray(proba).reshape(-1, proba.shape[-1])

    def sums_of(part: np.ndarray, _: None) -> np.ndarray:
        """NaN if any value is out of bounds."""
        # Not a matrix product: BLAS threads would go on spinning while the kernels need the cores.
        sums = np.einsum("ij->i", part).astype(float)
        return sums if part.min() >= 0 and (sum_to_one or part.max() <= 1) else np.nan * sums

    sums = map_rows(sums_of, rows, None, 16 * rows.shape[1], using="numpy")
    if np.isnan(sums).any():
        row, column = np.argwhere(~((rows >= 0) & (rows <= 1)))[0]
        raise ValueError(
            f"proba holds {rows[row, column]:g} in row {row}, column {column}; give probabilities "
            "from 0 to 1 (apply a softmax to scores or logits first)"
        )
    if not sum_to_one or (np.abs(sums - 1) <= SUM_TOLERANCE).all():
        return proba
    totals = _rescaled_from_16_bits(rows, had_16_bits, np).sum(axis=1)
    if (off := np.flatnonzero(~(np.abs(totals - 1) <= SUM_TOLERANCE))).size:
        raise ValueError(
            f"row {off[0]} of proba sums to {totals[off[0]]:.6g}, but each row must sum to 1; "
            "give a column for every class, or divide each row by its sum"
        )
    return _rescaled_from_16_bits(proba, had_16_bits, jnp if isinstance(proba, jax.Array) else np)


def class_numbers(y: Any, n_classes: int, stay: bool = False) -> Labels:
    """True classes as column numbers."""
    if np.ma.is_masked(y):
        raise ValueError(
            f"y is masked in row {np.argwhere(y.mask)[0, 0]}; fill it in, or leave that row out"
        )
    if not (stay and isinstance(y, jax.Array)):
        y = jnp.asarray(y) if is_traced(y) else np.asarray(y)
    if y.size and y.dtype.kind not in "iu":
        raise ValueError(
            f"y has type {y.dtype}; give each row's class as a column number, an integer"
        )
    if y.size and not passes_on_device(_between, y, 0, n_classes - 1):
        y = np.asarray(y)
        if not 0 <= y.min() <= y.max() < n_classes:
            bad = y[(y < 0) | (y >= n_classes)][0]
            raise ValueError(f"y holds class {bad}; give column numbers from 0 to {n_classes - 1}")
    return y.astype(np.int32)


def labelled(name: str, table: Array, y: Any, *, allow_no_rows: bool = False) -> Labels:
    """The class numbers of a table (n, N), one for each row."""
    if table.ndim != 2:
        raise ValueError(f"{name} has shape {table.shape}; give a table of rows by classes")
    if len(table) == 0 and not allow_no_rows:
        raise ValueError(f"{name} has no rows; give at least one labelled row")
    y = class_numbers(y, table.shape[1], stay=isinstance(table, jax.Array))
    if y.shape != table.shape[:1]:
        raise ValueError(
            f"y has shape {y.shape} but {name} has {len(table)} rows; give one class a row"
        )
    return y


def block_numbers(blocks: Any, n_classes: int | None = None) -> Blocks:
    """Each class's block, as given; ``None`` is one block."""
    if blocks is None and n_classes is not None:
        return np.zeros(n_classes, np.int32)
    blocks = jnp.asarray(blocks) if is_traced(blocks) else np.asarray(blocks)
    if blocks.ndim != 1 or blocks.dtype.kind not in "iu":
        raise ValueError("blocks must be a list of integers: the block number of each class")
    if n_classes is not None and len(blocks) != n_classes:
        raise ValueError(
            f"blocks has {len(blocks)} entries but there are {n_classes} classes; give each class "
            "a block"
        )
    return blocks


def distribution(name: str, values: Any, n_classes: int) -> Array:
    """One non-negative number a class, scaled to sum to 1."""
    values = in_range(name, values, low=0)
    if values.shape != (n_classes,):
        raise ValueError(
            f"{name} has shape {values.shape}; give one number for each of {n_classes} classes"
        )
    if is_traced(values):
        return values / values.sum()
    if values.sum() == 0:
        raise ValueError(f"{name} is zero for every class; make at least one positive")
    return values / values.sum(dtype=np.float64)


def torn_branch(levels: Int[np.ndarray, "H N"]) -> tuple[int, int, int] | None:
    """A level and two classes that share a branch there, but not at the next level out."""
    for h in range(len(levels) - 1):
        _, first, branch = np.unique(levels[h], return_index=True, return_inverse=True)
        if (torn := np.flatnonzero(levels[h + 1] != levels[h + 1][first[branch]])).size:
            return h, int(torn[0]), int(first[branch[torn[0]]])
    return None
