"""Lays the bounds of a pack's rows out like its blocks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jsetclass.models.augmented._one_class import ClassFrame, OneClass
from jsetclass.models.augmented.gibbs._censored import CensoredCells


class Seats(NamedTuple):
    """Where each of a class's rows lies in a pack."""

    kind: Int[np.ndarray, "m"]
    block: Int[np.ndarray, "m"]
    place: Int[np.ndarray, "m"]


def packed_censored(
    classes: Sequence[OneClass],
    frames: Sequence[ClassFrame],
    seats: Sequence[Seats],
    blocks: Sequence[tuple[int, ...]],
    shape: tuple[int, int],
    dtype: np.dtype,
) -> tuple[CensoredCells, list[Int[np.ndarray, "cells"]]]:
    """The boxes, and where each class's bounded cells lie when all kinds are laid end to end.

    ``blocks`` holds each kind's (B, m), and ``shape`` is (P, e).
    """
    e = shape[1]
    p = classes[0].p
    count, length = np.transpose(blocks)
    ends = np.cumsum(count * e * length)
    starts = ends - count * e * length
    low = np.zeros(ends[-1], dtype)
    high = np.zeros(ends[-1], dtype)
    axes = np.zeros((*shape, p), dtype)
    is_loose = np.zeros(shape, bool)
    anchor = np.tile(np.eye(p, dtype=dtype)[0], (shape[0], 1))
    cells = []
    for c, (one, frame, own) in enumerate(zip(classes, frames, seats, strict=True)):
        traits = np.flatnonzero(one.censored.any(axis=0))
        axes[c, : len(traits)] = frame.matrix.T[traits - one.d]
        is_loose[c, : len(traits)] = (one.censored == one.seen).all(axis=0)[traits]
        anchor[c] = frame.matrix @ one.prior_gram[:, 0]
        row, trait = np.nonzero(one.censored[:, traits])
        kind = own.kind[row]
        cells.append(starts[kind] + (own.block[row] * e + trait) * length[kind] + own.place[row])
        if one.bounds:
            room = one.bounds.less(one.filled).take(one.bounds.cells)
            low[cells[-1]] = np.minimum(room.low, 0)
            high[cells[-1]] = np.maximum(room.high, 0)

    def by_kind(flat: np.ndarray) -> tuple[np.ndarray, ...]:
        parts = zip(np.split(flat, ends), blocks, strict=False)
        return tuple(part.reshape(n, e, m) for part, (n, m) in parts if n)

    return CensoredCells(axes, is_loose, anchor, by_kind(low), by_kind(high)), cells
