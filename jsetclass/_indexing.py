"""Finding rows by their label, or by their pattern of missing values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

# Padding a matrix to this size costs less than another pass would.
FEW_MISSING = 8


def indices_by(label: Int[np.ndarray, "n"], count: int) -> list[np.ndarray]:
    """The rows that have each label 0..count-1."""
    return np.split(_order(label), np.cumsum(np.bincount(label, minlength=count))[:-1])


def _order(label: Int[np.ndarray, "n"]) -> Int[np.ndarray, "n"]:
    # NumPy sorts integers of up to 16 bits in linear time.
    return np.argsort(label.astype(np.min_scalar_type(label.max(initial=0))), kind="stable")


def totals_by(
    values: Shaped[np.ndarray, "n width"], label: Int[np.ndarray, "n"], count: int
) -> Float[np.ndarray, "count width"]:
    """The sum of the rows that have each label."""
    return np.stack([np.bincount(label, column, count) for column in values.T], 1, dtype=float)


def rank_in_class(label: Int[np.ndarray, "n"]) -> Int[np.ndarray, "n"]:
    """How many earlier rows have each row's label."""
    counts = np.bincount(label)
    rank = np.empty(len(label), int)
    rank[_order(label)] = np.arange(len(label)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rank


class Stack(NamedTuple):
    """The rows of B labels, as a rectangle. A short line repeats its last row."""

    labels: Int[np.ndarray, "B"]
    rows: Int[np.ndarray, "B m"]
    real: Bool[np.ndarray, "B m"]


def stacks(label: Int[np.ndarray, "n"], most_rows: int = 2**14) -> Iterator[Stack]:
    """Labels with like numbers of rows together, up to ``most_rows`` unless one label has more."""
    order = _order(label)
    sizes = np.bincount(label)
    sizes = sizes[sizes > 0]
    starts = np.cumsum(sizes) - sizes
    bands = np.floor(2 * np.log2(sizes))
    for band in np.unique(bands):
        alike = np.flatnonzero(bands == band)
        place = np.arange(sizes[alike].max())
        step = max(most_rows // len(place), 1)
        for part in np.split(alike, np.arange(step, len(alike), step)):
            index = order[starts[part, None] + np.minimum(place, sizes[part, None] - 1)]
            yield Stack(label[index[:, 0]], index, place < sizes[part, None])


def pattern_numbers(
    rows: Shaped[np.ndarray, "n width"],
) -> tuple[Int[np.ndarray, "patterns"], Int[np.ndarray, "n"]]:
    """One row of each distinct kind, and each row's kind."""
    keys = np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def patterns(rows: Shaped[np.ndarray, "n width"]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each pattern of missing values, as a mask of the columns, with the numbers of its rows.

    It takes rows with NaN for a missing value, or their masks.
    """
    missing = rows if rows.dtype == bool else np.isnan(rows)
    if not missing.any():
        yield np.zeros(rows.shape[1], bool), np.arange(len(rows))
        return
    example, which = pattern_numbers(np.packbits(missing, axis=1))
    yield from zip(missing[example], indices_by(which, len(example)), strict=True)


def kinds_of_rows(
    label: Int[np.ndarray, "n"], missing: Bool[np.ndarray, "n d"], most_rows: int
) -> Iterator[Stack]:
    """Lines of rows with one label and one pattern of missing values. A line has its rows' label.

    Lines go together if they are about as long, and lack about as many values, or none.
    """
    if not missing.any():
        yield from stacks(label, most_rows)
        return
    kind = pattern_numbers(np.column_stack([label, np.packbits(missing, axis=1)]))[1]
    count = missing.sum(axis=1)
    band = np.ceil(np.log2(count.clip(FEW_MISSING)) / 1.5) * (count > 0)
    for own in (np.flatnonzero(band == one) for one in np.unique(band)):
        for _, rows, real in stacks(kind[own], most_rows):
            yield Stack(label[own[rows[:, 0]]], own[rows], real)


class Padded(NamedTuple):
    """Each row's chosen columns, made up to one length with others, which are not ``real``."""

    columns: Int[np.ndarray, "*n m"]
    real: Bool[np.ndarray, "*n m"]

    @classmethod
    def of(cls, chosen: Bool[np.ndarray, "*n d"]) -> "Padded":
        count = chosen.sum(axis=-1, keepdims=True)
        columns = np.argsort(~chosen, axis=-1, kind="stable")[..., : count.max()]
        return cls(columns, np.arange(count.max()) < count)


def drawn_from_columns(
    X: Float[np.ndarray, "n d"], missing: Bool[np.ndarray, "n d"], rng: np.random.Generator
) -> Float[np.ndarray, "n d"]:
    """With each missing value, which is NaN, drawn from the other values of its column."""
    lots = (rng.random(X.shape) * np.sum(~missing, axis=0)).astype(int)
    return np.where(missing, np.take_along_axis(np.sort(X, axis=0), lots, axis=0), X)


def evenly_spaced(n: int, most: int) -> Int[np.ndarray, "few"]:
    """All of 0..n-1, or ``most`` of them."""
    return np.arange(n) if n <= most else np.arange(most) * n // most
