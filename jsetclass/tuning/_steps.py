"""One criterion's rate as a step function of b: sorted once, and then weighed in any way."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# Weights are summed as whole multiples of this, which is exact and so loses no tie.
UNIT = 2.0**-62


def _sorted_with(
    values: Float[np.ndarray, "m"], codes: Int[np.ndarray, "m"]
) -> tuple[Float[np.ndarray, "m"], Int[np.ndarray, "m"]]:
    """Non-negative values in order, each with its code."""
    with np.errstate(over="ignore"):
        narrow = np.abs(values.astype(np.float32))
    if not (narrow == values).all():
        order = np.argsort(values)
        return values[order], codes[order]
    # Such a float's bits sort as it does. Sorting keys is several times faster than argsort.
    keys = narrow.view(np.uint32).astype(np.int64) << 32 | codes
    keys.sort()
    return (keys >> 32).astype(np.uint32).view(np.float32).astype(float), keys & 0xFFFFFFFF


class Steps(NamedTuple):
    """Step j is ``ends[j - 1] < b <= ends[j]``. The ends run from 0 to inf.

    A row of class c stops missing at its low end, which is a change with code N + c, and starts
    again at its high end, with code c.
    """

    ends: Float[np.ndarray, "M"]
    at_zero: Int[np.ndarray, "N"]  # rows that miss at b = 0
    changes: Int[np.ndarray, "m"]
    passed: Int[np.ndarray, "M"]  # how many changes lie before each step

    @classmethod
    def of(cls, low: np.ndarray, high: np.ndarray, y: np.ndarray, n_classes: int) -> "Steps":
        """Row j earns the reward when low[j] < b <= high[j]."""
        ever = (low < high) & (high >= 0)
        late = ever & (low >= 0)
        ends = ever & (high < np.inf)
        values, changes = _sorted_with(
            np.concatenate([low[late], high[ends]]), np.concatenate([y[late] + n_classes, y[ends]])
        )
        passed = np.flatnonzero(np.diff(values, prepend=0.0))
        return cls(
            ends=np.concatenate([[0.0], values[passed], [np.inf]]),
            at_zero=np.bincount(y[late | ~ever], minlength=n_classes),
            changes=changes,
            passed=np.concatenate([[0], passed, [len(values)]]),
        )

    def rates(self, weight: Float[np.ndarray, "N"]) -> Float[np.ndarray, "M"]:
        """The rate on each step, for the weight of one row of each class."""
        whole = np.round(weight / UNIT).astype(np.int64)
        running = np.empty(len(self.changes) + 1, np.int64)
        running[0] = self.at_zero @ whole
        np.take(np.append(whole, -whole), self.changes, out=running[1:], mode="clip")
        return np.cumsum(running, out=running)[self.passed] * UNIT
