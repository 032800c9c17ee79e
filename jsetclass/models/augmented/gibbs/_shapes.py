"""How classes of any sizes fit into arrays of one shape, and what a sweep of that shape costs.

A *pack* holds several classes, which one compiled sweep draws together. Its rows lie in *blocks*.
A class has one *tier* for each depth that its rows reach; ``_sweep`` explains depths.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jsetclass.models.data import most_seen_first

# The work grows with the cube of a row's missing values, so rows with none, few and many are kept
# apart.
MOST_MISSING = (0, 2)
KINDS = len(MOST_MISSING) + 1
BLOCK_ROWS = 2 ** np.arange(9)
# What a block costs beside its rows, in rows.
BLOCK_OVERHEAD = 3
SWEEP_OVERHEAD = 6e-5


class RowLayout(NamedTuple):
    """Where a class's rows go. A row's kind is by how many missing values it has to draw."""

    depths: Int[np.ndarray, "tiers"]  # rising, and ending at d
    tier: Int[np.ndarray, "m"]
    n_missing: Int[np.ndarray, "m"]  # before the row's last trait
    kind: Int[np.ndarray, "m"]  # -1 for a row that never changes
    counts: Int[np.ndarray, "kinds tiers"]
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
    tier = np.searchsorted(depths, depth)
    n_missing = depth - seen.sum(axis=1)
    kind = np.searchsorted(MOST_MISSING, n_missing) - (
        (n_missing == 0) & (not heavy) & ~censored.any(axis=1)
    )
    counts = [np.bincount(tier[kind == own], minlength=len(depths)) for own in range(KINDS)]
    return RowLayout(depths, tier, n_missing, kind, np.array(counts), censored.sum(axis=0) > 0)


class Room(NamedTuple):
    """What a pack can hold, or what a class takes of it."""

    blocks: tuple[int, ...]  # of each kind
    tiers: int
    classes: int

    @classmethod
    def of(cls, layout: RowLayout, block_rows: tuple[int, ...]) -> "Room":
        blocks = np.sum(-(-layout.counts // np.array(block_rows)[:, None]), axis=1)
        return cls(tuple(blocks.tolist()), len(layout.depths), 1)

    @classmethod
    def from_vector(cls, vector: Int[np.ndarray, "kinds+2"]) -> "Room":
        *blocks, tiers, classes = vector.tolist()
        return cls(tuple(blocks), tiers, classes)

    def vector(self) -> Int[np.ndarray, "kinds+2"]:
        """For sums and comparisons."""
        return np.array([*self.blocks, self.tiers, self.classes])


class PackShape(NamedTuple):
    """What a compiled sweep has room for. The tuples are by kind of row."""

    n_missing: tuple[int, ...]
    block_rows: tuple[int, ...]
    tiers_a_class: int
    room: Room
    censored: int  # traits of a class

    def needed(self, layout: RowLayout) -> Int[np.ndarray, "kinds+2"]:
        return Room.of(layout, self.block_rows).vector()

    def holds(self, layout: RowLayout) -> bool:
        return bool(
            len(layout.depths) <= self.tiers_a_class
            and layout.censored.sum() <= self.censored
            and (layout.most_missing() <= self.n_missing).all()
            and (self.needed(layout) <= self.room.vector()).all()
        )


def shape_for(layouts: Sequence[RowLayout], packs: int = 1) -> PackShape:
    """Room for these classes in about so many packs. Similar tables get the same shape."""
    counts = np.hstack([layout.counts for layout in layouts])
    blocks = np.sum(-(-counts[..., None] // BLOCK_ROWS), axis=1)
    best = np.argmin(blocks * (BLOCK_ROWS + BLOCK_OVERHEAD), axis=1)
    block_rows = tuple(BLOCK_ROWS[best].tolist())
    needs = np.array([Room.of(layout, block_rows).vector() for layout in layouts])
    # Classes cannot be split between packs, so each pack gets room for one more.
    room = -(-needs.sum(axis=0) // packs) + (packs > 1) * needs.max(axis=0)
    room = np.array([_rounded(count) for count in np.minimum(room, needs.sum(axis=0)).tolist()])
    return PackShape(
        n_missing=tuple(np.max([layout.most_missing() for layout in layouts], axis=0).tolist()),
        block_rows=block_rows,
        tiers_a_class=2 ** (max(len(layout.depths) for layout in layouts) - 1).bit_length(),
        room=Room.from_vector(room),
        censored=max(int(layout.censored.sum()) for layout in layouts),
    )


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
        room = shape.room.vector()
        for end in (-1, 0):
            while waiting and (needs[waiting[end]] <= room).all():
                members.append(waiting.pop(end))
                room -= needs[members[-1]]
        yield sorted(members)


def sweep_seconds(shape: PackShape, p: int, heavy: bool) -> float:
    """One chain's sweep on one core. It is nominal, so that no result depends on a clock."""
    room = shape.room
    rows = np.multiply(room.blocks, np.add(shape.block_rows, BLOCK_OVERHEAD))
    size = np.add(shape.n_missing, 1)
    a_row = heavy * 2.5e-7 + 5e-10 * size * p**2 + (size > 1) * 2e-9 * size**2 * (p + 2 * size)
    a_row += shape.censored * (4e-8 + 3e-9 * p)
    a_tier = 2e-8 * p**2 + 3e-10 * p**3
    a_class = 7e-8 * p**2 + 1e-9 * p**3
    return SWEEP_OVERHEAD + room.classes * a_class + room.tiers * a_tier + float(rows @ a_row)


def gibbs_seconds(layouts: Sequence[RowLayout], p: int, heavy: bool) -> np.ndarray:
    """What each class adds to ``sweep_seconds``."""
    shape = shape_for(layouts)
    alone = [shape._replace(room=Room.of(layout, shape.block_rows)) for layout in layouts]
    return np.array([sweep_seconds(own, p, heavy) - SWEEP_OVERHEAD for own in alone])
