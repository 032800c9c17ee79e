"""Finding rows by their label, or by their pattern of gaps."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int


def indices_by(label: Int[np.ndarray, "n"], count: int) -> list[np.ndarray]:
    """The rows that have each label 0..count-1."""
    return np.split(
        np.argsort(label, kind="stable"), np.cumsum(np.bincount(label, minlength=count))[:-1]
    )


def patterns(rows: Float[np.ndarray, "n width"]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each pattern of gaps, as a mask of the missing columns, with the numbers of its rows."""
    missing = np.isnan(rows)
    if not missing.any():
        yield np.zeros(rows.shape[1], bool), np.arange(len(rows))
        return
    packed = np.ascontiguousarray(np.packbits(missing, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, example, which = np.unique(keys, return_index=True, return_inverse=True)
    yield from zip(missing[example], indices_by(which, len(example)), strict=True)
