"""Lays classes out in the arrays of a pack."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jsetclass.models.augmented._nuts_target import log_nu_scale
from jsetclass.models.augmented._one_class import ClassFrame, OneClass, class_frame
from jsetclass.models.augmented.gibbs._censored import CensoredCells
from jsetclass.models.augmented.gibbs._shapes import KINDS, PackShape, Room, RowLayout
from jsetclass.models.augmented.gibbs._sweep import Blocks, Pack
from jsetclass.models.augmented.gibbs._tails import Tails
from jsetclass.models.montecarlo import diagonal_powers

# The grid's step, in posterior sd.
GRID_STEP = 1.5


class Seats(NamedTuple):
    """Where each of a class's rows lies in a pack."""

    kind: Int[np.ndarray, "m"]
    block: Int[np.ndarray, "m"]
    place: Int[np.ndarray, "m"]


class _Placed(NamedTuple):
    """A class in a pack. ``start`` is the room that the classes before it have taken."""

    one: OneClass
    layout: RowLayout
    frame: ClassFrame
    start: Room
    seats: Seats


def _vectors(
    one: OneClass, layout: RowLayout, frame: ClassFrame, rows: Int[np.ndarray, "m"], k: int
) -> Float[np.ndarray, "m k+1 p"]:
    """In the frame, cut off at their depth: k missing directions, then each row, off those."""
    first = one.p - one.d
    kept = np.arange(one.p) < first + layout.depths[layout.tier[rows], None]
    z = (one.filled[rows] @ frame.matrix.T * kept)[:, None]
    if not k:
        return z
    traits = one.order[np.argsort(one.seen[rows][:, one.order], axis=1, kind="stable")[:, :k]]
    real = (np.arange(k) < layout.n_missing[rows, None])[..., None]
    directions = frame.matrix.T[first + traits] * kept[:, None] * real
    axes = np.linalg.qr(directions.mT)[0].mT * real
    return np.concatenate([axes, z - z @ axes.mT @ axes], axis=1)


def _tails_of(one: OneClass) -> Tails:
    assert one.nu is not None
    d = one.d
    traits = one.seen.sum(axis=1)
    of_prior = diagonal_powers(one.prior_df, d).sum() + d * one.p - d * (d + 1) / 2
    of_scale = 2 * of_prior + 2 * np.sum(traits * one.nu / (one.nu + traits + 2))
    sd = np.array([log_nu_scale(one.nu, len(traits), d)[1], of_scale**-0.5])
    return Tails(GRID_STEP * sd, of_prior + traits.sum(), np.bincount(traits, minlength=d + 1))


class Packed(NamedTuple):
    """Some classes as a sweep takes them, and what turns its states back into their draws."""

    classes: Sequence[OneClass]
    pack: Pack
    frames: list[ClassFrame]
    cells: list[Int[np.ndarray, "cells"]]  # where each class's offsets lie, in all of them as one


def packed(
    classes: Sequence[OneClass], layouts: Sequence[RowLayout], shape: PackShape, dtype: np.dtype
) -> Packed:
    """Blocks with no rows hold zeros. What is drawn for a place with no class is not used."""
    needs = [shape.needed(layout) for layout in layouts]
    starts = map(Room.from_vector, np.cumsum(needs, axis=0) - needs)
    placed = [
        _Placed(one, layout, class_frame(one), start, _seats_of(layout, shape, start))
        for one, layout, start in zip(classes, layouts, starts, strict=True)
    ]
    blocks = [_blocks_of(placed, kind, shape, dtype) for kind in range(KINDS)]
    censored, cells = _censored_of(placed, shape, dtype) if shape.censored else (None, [])
    tiers = _tiers_of(placed, shape, dtype)
    pack = Pack(
        fixed=tiers.fixed,
        deeper=tiers.deeper,
        tier_of=tiers.tier_of,
        powers=tiers.powers,
        tails=None if classes[0].nu is None else _padded_tails(classes, shape.room.classes, dtype),
        blocks=tuple(own for own in blocks if len(own.owner)),
        censored_cells=censored,
    )
    return Packed(classes, pack, [own.frame for own in placed], cells)


def _padded_tails(classes: Sequence[OneClass], count: int, dtype: np.dtype) -> Tails:
    def padded(*fields: Any) -> np.ndarray:
        return np.array([*fields, *[0 * fields[0]] * (count - len(fields))], dtype)

    return jax.tree.map(padded, *map(_tails_of, classes))


class _Tiers(NamedTuple):
    """As in ``Pack``."""

    fixed: Float[np.ndarray, "Q p p"]
    deeper: Int[np.ndarray, "steps Q"]
    tier_of: Int[np.ndarray, "P d"]
    powers: Float[np.ndarray, "P d"]


def _tiers_of(placed: list[_Placed], shape: PackShape, dtype: np.dtype) -> _Tiers:
    d, p, room = placed[0].one.d, placed[0].one.p, shape.room
    fixed = np.tile(np.eye(p, dtype=dtype), (room.tiers, 1, 1))
    deeper = np.full((shape.tiers_a_class.bit_length() - 1, room.tiers), room.tiers, np.int32)
    tier_of = np.zeros((room.classes, d), np.int32)
    powers = np.ones((room.classes, d), dtype)
    for c, own in enumerate(placed):
        one, layout, frame = own.one, own.layout, own.frame
        tiers = own.start.tiers + np.arange(len(layout.depths))
        for step in range(len(deeper)):
            deeper[step, tiers[: -(2**step)]] = tiers[2**step :]
        gram = frame.matrix @ one.prior_gram @ frame.matrix.T
        for tier in reversed(range(len(tiers))):
            still = np.flatnonzero((layout.kind < 0) & (layout.tier == tier))
            z = _vectors(one, layout, frame, still, 0)[:, 0]
            gram = gram + z.T @ z
            fixed[tiers[tier]] = gram
        by_trait = np.searchsorted(layout.depths, np.arange(d), side="right")
        shallower = np.searchsorted(np.sort(layout.tier), by_trait)
        tier_of[c] = tiers[by_trait]
        powers[c] = diagonal_powers(one.prior_df, d) + len(one.numbers) - shallower
    return _Tiers(fixed, deeper, tier_of, powers)


def _seats_of(layout: RowLayout, shape: PackShape, start: Room) -> Seats:
    """A tier's rows fill whole blocks."""
    seats = Seats(layout.kind, np.zeros_like(layout.kind), np.zeros_like(layout.kind))
    for kind, (m, counts) in enumerate(zip(shape.block_rows, layout.counts, strict=True)):
        rows = np.flatnonzero(layout.kind == kind)
        rows = rows[np.argsort(layout.tier[rows], kind="stable")]
        padding = -counts % m
        before = np.repeat(np.cumsum(padding) - padding, counts)
        number = start.blocks[kind] * m + np.arange(len(rows)) + before
        seats.block[rows], seats.place[rows] = np.divmod(number, m)
    return seats


def _blocks_of(placed: list[_Placed], kind: int, shape: PackShape, dtype: np.dtype) -> Blocks:
    n, k, m = shape.room.blocks[kind], shape.n_missing[kind], shape.block_rows[kind]
    vectors = np.zeros((n, k + 1, placed[0].one.p, m), dtype)
    traits = np.zeros((n, m), dtype)
    owner, tier, depth = np.zeros((3, n), np.int32)
    for c, own in enumerate(placed):
        if (rows := np.flatnonzero(own.layout.kind == kind)).size:
            block, place = own.seats.block[rows], own.seats.place[rows]
            vectors[block, ..., place] = _vectors(own.one, own.layout, own.frame, rows, k)
            traits[block, place] = own.one.seen[rows].sum(axis=1)
            owner[block] = c
            tier[block] = own.start.tiers + own.layout.tier[rows]
            depth[block] = own.layout.depths[own.layout.tier[rows]]
    return Blocks(vectors, traits, owner, tier, depth)


def _censored_of(
    placed: list[_Placed], shape: PackShape, dtype: np.dtype
) -> tuple[CensoredCells, list[Int[np.ndarray, "cells"]]]:
    """Their bounds, and where each class's cells lie when all kinds are laid end to end."""
    e, p, n_classes = shape.censored, placed[0].one.p, shape.room.classes
    count, length = np.array(shape.room.blocks), np.array(shape.block_rows)
    ends = np.cumsum(count * e * length)
    starts = ends - count * e * length
    low = np.zeros(ends[-1], dtype)
    high = np.zeros(ends[-1], dtype)
    axes = np.zeros((n_classes, e, p), dtype)
    is_loose = np.zeros((n_classes, e), bool)
    anchor = np.tile(np.eye(p, dtype=dtype)[0], (n_classes, 1))
    cells = []
    for c, own in enumerate(placed):
        one, frame, seats = own.one, own.frame, own.seats
        traits = np.flatnonzero(one.censored.any(axis=0))
        axes[c, : len(traits)] = frame.matrix.T[traits - one.d]
        is_loose[c, : len(traits)] = (one.censored == one.seen).all(axis=0)[traits]
        anchor[c] = frame.matrix @ one.prior_gram[:, 0]
        row, trait = np.nonzero(one.censored[:, traits])
        kind = seats.kind[row]
        cells.append(
            starts[kind] + (seats.block[row] * e + trait) * length[kind] + seats.place[row]
        )
        if one.bounds:
            room = one.bounds.less(one.filled).take(one.bounds.cells)
            low[cells[-1]] = np.minimum(room.low, 0)
            high[cells[-1]] = np.maximum(room.high, 0)

    def by_kind(flat: np.ndarray) -> tuple[np.ndarray, ...]:
        parts = zip(np.split(flat, ends), count, length, strict=False)
        return tuple(part.reshape(n, e, m) for part, n, m in parts if n)

    return CensoredCells(axes, is_loose, anchor, by_kind(low), by_kind(high)), cells
