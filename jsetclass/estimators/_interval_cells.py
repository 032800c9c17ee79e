"""Cells that are intervals: as pandas has them, and as people write them."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

# Below a detection limit that the cell does not give.
BELOW_LIMIT = "< LOD"

_LIMIT = r"(?:l?lo[dq]|[lmi]?dl|ld)"
_BELOW = r"(?:<=?|\u2264)\s*"
_UNSTATED = re.compile(rf"{_BELOW}{_LIMIT}|bdl|b\.d\.l\.?|blo[dq]", re.IGNORECASE)
_WITH_ENDS = [
    re.compile(rf"{_BELOW}{_LIMIT}\s*[=:(]?\s*(?P<high>[^()]+?)\)?", re.IGNORECASE),
    re.compile(rf"{_BELOW}(?P<high>.+)"),
    re.compile(r"(?:>=?|\u2265)\s*(?P<low>.+)"),
    re.compile(r"[(\[](?P<low>[^;]+?)\s*(?:;\s*|,\s+)(?P<high>[^;]+)[)\]]"),
    re.compile(r"[(\[](?P<low>[^,]+),(?P<high>[^,]+)[)\]]"),
]


def interval_in(text: str, number: Callable[[str], float] = float) -> pd.Interval | str | None:
    """The interval that a text stands for, ``BELOW_LIMIT``, or ``None`` if it is neither.

    >>> interval_in("<0.01").right, interval_in(">= 5").left, interval_in("(1, 2]").length
    (0.01, 5.0, 1.0)
    """
    text = text.strip()
    if _UNSTATED.fullmatch(text):
        return BELOW_LIMIT
    if not (match := next(filter(None, (form.fullmatch(text) for form in _WITH_ENDS)), None)):
        return None
    ends = {"low": "-inf", "high": "inf"} | match.groupdict()
    try:
        low, high = (float(x) if x.strip("+-") == "inf" else number(x) for x in ends.values())
    except ValueError:
        return None
    return pd.Interval(low, high) if low <= high and not np.isinf([low, high]).all() else None


def interval_text(low: float, high: float) -> str:
    if np.isinf(low):
        return f"<{high:g}"
    return f">{low:g}" if np.isinf(high) else f"[{low:g}, {high:g}]"


def _ends(cell: Any) -> tuple[float, float]:
    if isinstance(cell, str) and not cell[:1].isdigit():
        cell = interval_in(cell)
        if isinstance(cell, str):
            return -np.inf, np.nan
    if isinstance(cell, pd.Interval) and pd.api.types.is_number(cell.left):
        return cell.left, cell.right
    return np.nan, np.nan


def interval_ends(column: pd.Series) -> tuple[np.ndarray, np.ndarray] | None:
    """Each cell's low and high end, if any cell has them.

    Both are NaN for other cells, and the high one alone for ``BELOW_LIMIT``.
    """
    if column.dtype.kind in "biuf":
        return None
    low, high = np.array([_ends(cell) for cell in column], float).T
    return None if np.isnan(low).all() else (low, high)
