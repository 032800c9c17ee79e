"""Poses classes for the sweep, and packs classes of any sizes into arrays of one shape."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass.models.augmented._nuts_target import log_nu_scale
from jsetclass.models.augmented._one_class import ClassFrame, OneClass, class_frame
from jsetclass.models.augmented.gibbs._packing_censored import Seats, packed_censored
from jsetclass.models.augmented.gibbs._sweep import Blocks, Pack
from jsetclass.models.augmented.gibbs._tails import Tails
from jsetclass.models.data import most_seen_first
from jsetclass.models.montecarlo import diagonal_powers

# The work grows with the cube of a row's gaps, so rows with none, few and many are kept apart.
MOST_MISSING = (0, 2)
KINDS = len(MOST_MISSING) + 1
BLOCK_ROWS = 2 ** np.arange(9)
# What a block costs beside its rows, in rows.
BLOCK_OVERHEAD = 3
SWEEP_OVERHEAD = 6e-5
# The grid's step, in posterior sd.
GRID_STEP = 1.5


class RowLayout(NamedTuple):
    """Where a class's rows go. A row's kind is by how many gaps it has to draw."""

    depths: Int[np.ndarray, "levels"]  # rising, and ending at d
    level: Int[np.ndarray, "m"]
    n_missing: Int[np.ndarray, "m"]  # before the row's last trait
    kind: Int[np.ndarray, "m"]  # -1 for a row that never changes
    counts: Int[np.ndarray, "kinds levels"]
    censored: Bool[np.ndarray, "d"]  # the traits that have bounds in some row

    def most_missing(self) -> Int[np.ndarray, "kinds"]:
        return np.array([self.n_missing[self.kind == own].max(initial=0) for own in range(KINDS)])


def layout_of(
    seen: Bool[np.ndarray, "m d"], heavy: bool, censored: Bool[np.ndarray, "m d"] | None = None
) -> RowLayout:
    d = seen.shape[1]
    censored = np.zeros_like(seen) if censored is None else censored
    depth = d - seen[:, most_seen_first(seen)[::-1]].argmax(axis=1)
    depths = np.union1d(depth, [d])
    level = np.searchsorted(depths, depth)
    n_missing = depth - seen.sum(axis=1)
    kind = np.searchsorted(MOST_MISSING, n_missing) - (
        (n_missing == 0) & (not heavy) & ~censored.any(axis=1)
    )
    counts = [np.bincount(level[kind == own], minlength=len(depths)) for own in range(KINDS)]
    return RowLayout(depths, level, n_missing, kind, np.array(counts), censored.sum(axis=0) > 0)


class PackShape(NamedTuple):
    """What a compiled sweep has room for. The tuples are by kind of row."""

    n_missing: tuple[int, ...]
    block_rows: tuple[int, ...]
    levels_a_class: int
    room: tuple[int, ...]  # the blocks of each kind, then the levels and the classes
    censored: int  # traits of a class

    @property
    def classes(self) -> int:
        return self.room[-1]

    def needed(self, layout: RowLayout) -> Int[np.ndarray, "kinds+2"]:
        blocks = np.sum(-(-layout.counts // np.array(self.block_rows)[:, None]), axis=1)
        return np.append(blocks, [len(layout.depths), 1])

    def holds(self, layout: RowLayout) -> bool:
        return bool(
            len(layout.depths) <= self.levels_a_class
            and layout.censored.sum() <= self.censored
            and (layout.most_missing() <= self.n_missing).all()
            and (self.needed(layout) <= self.room).all()
        )


def shape_for(layouts: Sequence[RowLayout], packs: int = 1) -> PackShape:
    """Room for these classes in about so many packs. Similar tables get the same shape."""
    counts = np.hstack([layout.counts for layout in layouts])
    blocks = np.sum(-(-counts[..., None] // BLOCK_ROWS), axis=1)
    best = np.argmin(blocks * (BLOCK_ROWS + BLOCK_OVERHEAD), axis=1)
    shape = PackShape(
        n_missing=tuple(np.max([layout.most_missing() for layout in layouts], axis=0).tolist()),
        block_rows=tuple(BLOCK_ROWS[best].tolist()),
        levels_a_class=2 ** (max(len(layout.depths) for layout in layouts) - 1).bit_length(),
        room=(),
        censored=max(int(layout.censored.sum()) for layout in layouts),
    )
    needs = np.array([shape.needed(layout) for layout in layouts])
    # Classes cannot be split between packs, so each pack gets room for one more.
    room = -(-needs.sum(axis=0) // packs) + (packs > 1) * needs.max(axis=0)
    return shape._replace(room=tuple(map(_rounded, np.minimum(room, needs.sum(axis=0)).tolist())))


def _rounded(count: int) -> int:
    """Up to the next number of three binary digits."""
    step = 2 ** max(count.bit_length() - 3, 0)
    return -(-count // step) * step


def in_packs(layouts: Sequence[RowLayout], shape: PackShape) -> Iterator[list[int]]:
    """The classes of each pack. The largest go first, and the smallest fill the room left."""
    needs = [shape.needed(layout) for layout in layouts]
    waiting = sorted(range(len(needs)), key=lambda i: needs[i].sum())
    while waiting:
        members: list[int] = []
        room = np.array(shape.room)
        for end in (-1, 0):
            while waiting and (needs[waiting[end]] <= room).all():
                members.append(waiting.pop(end))
                room -= needs[members[-1]]
        yield sorted(members)


def sweep_seconds(shape: PackShape, p: int, heavy: bool) -> float:
    """One chain's sweep on one core. It is nominal, so that no result depends on a clock."""
    *blocks, levels, classes = shape.room
    rows = np.multiply(blocks, np.add(shape.block_rows, BLOCK_OVERHEAD))
    size = np.add(shape.n_missing, 1)
    a_row = heavy * 2.5e-7 + 5e-10 * size * p**2 + (size > 1) * 2e-9 * size**2 * (p + 2 * size)
    a_row += shape.censored * (4e-8 + 3e-9 * p)
    a_level = 2e-8 * p**2 + 3e-10 * p**3
    a_class = 7e-8 * p**2 + 1e-9 * p**3
    return SWEEP_OVERHEAD + classes * a_class + levels * a_level + float(rows @ a_row)


def gibbs_seconds(layouts: Sequence[RowLayout], p: int, heavy: bool) -> np.ndarray:
    """What each class adds to ``sweep_seconds``."""
    shape = shape_for(layouts)
    alone = [shape._replace(room=tuple(shape.needed(layout))) for layout in layouts]
    return np.array([sweep_seconds(own, p, heavy) - SWEEP_OVERHEAD for own in alone])


def _vectors(
    one: OneClass, layout: RowLayout, frame: ClassFrame, rows: Int[np.ndarray, "m"], k: int
) -> Float[np.ndarray, "m k+1 p"]:
    """In the frame, and cut off at their depth: k directions of gaps, then each row, off those."""
    first = one.p - one.d
    kept = np.arange(one.p) < first + layout.depths[layout.level[rows], None]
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
    pack: Pack
    frames: list[ClassFrame]
    cells: list[Int[np.ndarray, "cells"]]  # where each class's offsets lie, in all of them as one


def packed(
    classes: Sequence[OneClass], layouts: Sequence[RowLayout], shape: PackShape, dtype: np.dtype
) -> Packed:
    """Blocks with no rows hold zeros. What is drawn for a place with no class is not used."""
    d = classes[0].d
    p = classes[0].p
    *blocks, levels, count = shape.room
    pack = Pack(
        fixed=np.tile(np.eye(p, dtype=dtype), (levels, 1, 1)),
        deeper=np.full((shape.levels_a_class.bit_length() - 1, levels), levels, np.int32),
        level_of=np.zeros((count, d), np.int32),
        powers=np.ones((count, d), dtype),
        tails=None,
        blocks=tuple(
            Blocks(
                np.zeros((n, k + 1, p, m), dtype),
                np.zeros((n, m), dtype),
                *np.zeros((3, n), np.int32),
            )
            for k, n, m in zip(shape.n_missing, blocks, shape.block_rows, strict=True)
        ),
    )
    frames = [class_frame(one) for one in classes]
    start = np.zeros(len(shape.room), int)
    seats = []
    for one, layout, frame in zip(classes, layouts, frames, strict=True):
        _write_levels(pack, start, one, layout, frame)
        seats.append(_seats_of(layout, shape, start))
        for kind, own in enumerate(pack.blocks):
            _write_blocks(own, start, kind, seats[-1], one, layout, frame)
        start += shape.needed(layout)
    cells: list[np.ndarray] = []
    if shape.censored:
        sizes = [own.traits.shape for own in pack.blocks]
        censored_cells, cells = packed_censored(
            classes, frames, seats, sizes, (count, shape.censored), dtype
        )
        pack = pack._replace(censored_cells=censored_cells)
    if classes[0].nu is not None:
        tails = zip(*map(_tails_of, classes), strict=True)
        filled = (
            np.array([*field, *[0 * field[0]] * (count - len(field))], dtype) for field in tails
        )
        pack = pack._replace(tails=Tails(*filled))
    in_use = tuple(own for own in pack.blocks if len(own.owner))
    return Packed(pack._replace(blocks=in_use), frames, cells)


def _write_levels(
    pack: Pack, start: np.ndarray, one: OneClass, layout: RowLayout, frame: ClassFrame
) -> None:
    """``start`` is the room that other classes have taken."""
    first, c = start[-2:]
    own = first + np.arange(len(layout.depths))
    for step, deeper in enumerate(np.asarray(pack.deeper)):
        deeper[own[: -(2**step)]] = own[2**step :]
    level_of = np.searchsorted(layout.depths, np.arange(one.d), side="right")
    gram = frame.matrix @ one.prior_gram @ frame.matrix.T
    rows = len(one.numbers)
    for level in reversed(range(len(layout.depths))):
        still = np.flatnonzero((layout.kind < 0) & (layout.level == level))
        z = _vectors(one, layout, frame, still, 0)[:, 0]
        gram = gram + z.T @ z
        np.asarray(pack.fixed)[first + level] = gram
    shallower = np.searchsorted(np.sort(layout.level), level_of)
    np.asarray(pack.level_of)[c] = first + level_of
    np.asarray(pack.powers)[c] = diagonal_powers(one.prior_df, one.d) + rows - shallower


def _seats_of(layout: RowLayout, shape: PackShape, start: np.ndarray) -> Seats:
    """A level's rows fill whole blocks."""
    seats = Seats(layout.kind, np.zeros_like(layout.kind), np.zeros_like(layout.kind))
    for kind, (m, counts) in enumerate(zip(shape.block_rows, layout.counts, strict=True)):
        rows = np.flatnonzero(layout.kind == kind)
        rows = rows[np.argsort(layout.level[rows], kind="stable")]
        padding = -counts % m
        before = np.repeat(np.cumsum(padding) - padding, counts)
        number = start[kind] * m + np.arange(len(rows)) + before
        seats.block[rows], seats.place[rows] = np.divmod(number, m)
    return seats


def _write_blocks(
    blocks: Blocks,
    start: np.ndarray,
    kind: int,
    seats: Seats,
    one: OneClass,
    layout: RowLayout,
    frame: ClassFrame,
) -> None:
    vectors, traits, owner, level, depth = map(np.asarray, blocks)
    rows = np.flatnonzero(layout.kind == kind)
    if not len(rows):
        return
    block = seats.block[rows]
    place = seats.place[rows]
    vectors[block, ..., place] = _vectors(one, layout, frame, rows, vectors.shape[1] - 1)
    traits[block, place] = one.seen[rows].sum(axis=1)
    owner[block] = start[-1]
    level[block] = start[-2] + layout.level[rows]
    depth[block] = layout.depths[layout.level[rows]]
