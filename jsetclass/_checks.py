"""Checks of array arguments, made once at the outer edge.

Under a caller's ``jit`` or ``vmap`` values are unknown, so only shapes are checked there.
"""

import numbers
import sys
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jsetclass._arrays import Array, Blocks, Labels, Proba, is_traced

SUM_TOLERANCE = 1e-3


class JSetClassWarning(UserWarning):
    """A result was returned, but something about it needs the user's attention."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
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


def numeric(name: str, value: Any) -> Array:
    """``value`` as a floating-point array; tracers pass through."""
    if is_traced(value):
        return jax.numpy.asarray(value) * 1.0
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind in "cUS":
            raise TypeError
        return array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} is {value!r:.60}; give real numbers") from None


def in_range(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> Array:
    """Finite numbers from ``low`` to ``high``, both included."""
    array = numeric(name, value)
    if not is_traced(array):
        bad = ~(np.isfinite(array) & (array >= low) & (array <= high))
        if bad.any():
            wanted = "a finite number"
            if high < np.inf:
                wanted = f"a number from {low:g} to {high:g}"
            elif low == 0:
                wanted = "a finite number >= 0 (it cannot be negative)"
            raise ValueError(f"{name} holds {array[bad][0]:g}; give {wanted}")
    return array


def scalar(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> float:
    array = in_range(name, value, low, high)
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}; give one number")
    return float(array)


def share(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(
            f"{name} is {value!r}; give a number strictly between 0 and 1, such as 0.05"
        )
    return float(value)


def whole(name: str, value: Any, least: int) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} is {value!r}; give a whole number >= {least}")
    return int(value)


def one_of(name: str, value: Any, options: Collection[str | None]) -> None:
    if not (value is None or isinstance(value, str)) or value not in options:
        raise ValueError(f"{name} is {value!r}; choose one of {', '.join(map(repr, options))}")


def probabilities(proba: Any, *, sum_to_one: bool = True) -> Proba:
    """An array (..., N) whose rows are probabilities."""
    proba = numeric("proba", proba)
    if proba.ndim == 0 or proba.shape[-1] == 0:
        raise ValueError(f"proba has shape {proba.shape}; give one column for each class")
    if is_traced(proba) or proba.size == 0:
        return proba
    rows = proba.reshape(-1, proba.shape[-1])
    if not rows.min() >= 0 or not (sum_to_one or rows.max() <= 1):
        row, column = np.argwhere(~((rows >= 0) & (rows <= 1)))[0]
        raise ValueError(
            f"proba holds {rows[row, column]:g} in row {row}, column {column}; give probabilities "
            "from 0 to 1 (apply a softmax to scores or logits first)"
        )
    if sum_to_one:
        # Not a matrix product: BLAS threads would go on spinning while the kernels need the cores.
        totals = np.einsum("ij->i", rows)
        off = np.flatnonzero(~(np.abs(totals - 1) <= SUM_TOLERANCE))
        if off.size:
            raise ValueError(
                f"row {off[0]} of proba sums to {totals[off[0]]:.6g}, but each row must sum to 1; "
                "give a column for every class, or divide each row by its sum"
            )
    return proba


def class_numbers(y: Any, n_classes: int) -> Labels:
    """True classes as column numbers."""
    y = jax.numpy.asarray(y) if is_traced(y) else np.asarray(y)
    if y.size and y.dtype.kind not in "iu":
        raise ValueError(
            f"y has type {y.dtype}; give each row's class as a column number, an integer"
        )
    if not is_traced(y) and y.size and not 0 <= y.min() <= y.max() < n_classes:
        bad = y[(y < 0) | (y >= n_classes)][0]
        raise ValueError(f"y holds class {bad}; give column numbers from 0 to {n_classes - 1}")
    return y.astype(np.int32)


def labelled(name: str, table: Array, y: Any, *, allow_no_rows: bool = False) -> Labels:
    """The class numbers of a table (n, N), one for each row."""
    if table.ndim != 2:
        raise ValueError(f"{name} has shape {table.shape}; give a table of rows by classes")
    if len(table) == 0 and not allow_no_rows:
        raise ValueError(f"{name} has no rows; give at least one labelled row")
    y = class_numbers(y, table.shape[1])
    if y.shape != table.shape[:1]:
        raise ValueError(
            f"y has shape {y.shape} but {name} has {len(table)} rows; give one class a row"
        )
    return y


def block_numbers(blocks: Any, n_classes: int | None = None) -> Blocks:
    """Each class's block, as given; ``None`` is one block."""
    if blocks is None and n_classes is not None:
        return np.zeros(n_classes, np.int32)
    blocks = jax.numpy.asarray(blocks) if is_traced(blocks) else np.asarray(blocks)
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
