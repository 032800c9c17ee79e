"""The sampler as a fit uses it: first for the classes, and later for some of their folds."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from jaxtyping import Float

from jsetclass import _engine as engine
from jsetclass._progress import Progress
from jsetclass.models._chains import Health, Sampler, diagnose
from jsetclass.models.augmented._one_class import AugmentedDraws, OneClass
from jsetclass.models.augmented.gibbs._chains import run_chains
from jsetclass.models.augmented.gibbs._packing import Packed, packed
from jsetclass.models.augmented.gibbs._shapes import (
    PackShape,
    RowLayout,
    in_packs,
    layout_of,
    shape_for,
    sweep_seconds,
)
from jsetclass.models.draws import EllipticalDraws

GIBBS_WARMUP = 50
# Tracing and compiling a sweep of a new shape took 3 to 4 seconds on two cores.
COMPILE_SECONDS = 3.5
# Folds are packed so that one pack's draws take about this much memory.
PACK_BYTES = 2**27


def _layouts(classes: Sequence[OneClass]) -> list[RowLayout]:
    return [layout_of(one.seen, one.nu is not None, one.censored) for one in classes]


class Gibbs:
    """It remembers the ``shapes`` that it has compiled, so that folds can reuse them."""

    def __init__(self, classes: list[OneClass], sampler: Sampler, progress: Progress) -> None:
        self.classes = classes
        self.sampler = sampler
        self.progress = progress
        self.shapes = [shape_for(_layouts(classes))]
        self.rng = np.random.default_rng(sampler.seed)
        slots = engine.concurrent_batches() * engine.device_count()
        self.batch = -(-sampler.chains // slots) * engine.device_count()

    def sample_classes(self) -> tuple[AugmentedDraws, Health]:
        shape, sampler = self.shapes[0], self.sampler
        pack = packed(self.classes, _layouts(self.classes), shape, engine.float_type())
        (draws,) = run_chains([pack], shape, sampler, self.batch, self.rng, self.progress)
        of_class = partial(_health, draws.parameters, sampler.chains)
        health = engine.side_by_side(of_class, range(len(self.classes)))
        return draws, Health(*map(np.concatenate, zip(*health, strict=True)))

    def sample_folds(
        self, folds: list[OneClass], chains: int, draws: int
    ) -> Iterator[tuple[int, AugmentedDraws]]:
        """Each fold's position and draws, in any order."""
        layouts = _layouts(folds)
        sampler = Sampler(chains, draws, GIBBS_WARMUP, self.sampler.seed)
        # So many packs keep all cores and devices busy.
        at_once = max(self.batch * engine.concurrent_batches() // chains, 1)
        shape = _quickest_shape(folds[0], layouts, sampler, at_once, self.shapes)
        self.shapes.append(shape)

        def pack_of(members: list[int]) -> Packed:
            classes = [folds[i] for i in members]
            return packed(classes, [layouts[i] for i in members], shape, engine.float_type())

        packs = list(in_packs(layouts, shape))
        for start in range(0, len(packs), at_once):
            some = packs[start : start + at_once]
            found = run_chains(list(map(pack_of, some)), shape, sampler, self.batch, self.rng, None)
            for members, drawn in zip(some, found, strict=True):
                yield from ((i, drawn.take(c)) for c, i in enumerate(members))


def _quickest_shape(
    like: OneClass,
    layouts: list[RowLayout],
    sampler: Sampler,
    at_once: int,
    compiled: list[PackShape],
) -> PackShape:
    """A ``compiled`` shape, unless a new one would save the time that it takes to compile."""
    sweeps = sampler.chains * (sampler.warmup + sampler.draws)
    cells = sum(len(layout.kind) * layout.censored.sum() for layout in layouts)
    size = 4 * sweeps * int(like.d * like.p * len(layouts) + cells)
    packs = -(-size // min(PACK_BYTES, engine.budget() // 8) // at_once) * at_once

    def seconds(shape: PackShape) -> float:
        turns = -(-sum(1 for _ in in_packs(layouts, shape)) // at_once)
        compiling = 0 if shape in compiled else COMPILE_SECONDS
        return compiling + turns * sweeps * sweep_seconds(shape, like.p, like.nu is not None)

    roomy = [shape for shape in compiled if all(map(shape.holds, layouts))]
    return min([*roomy, shape_for(layouts, packs)], key=seconds)


def _health(draws: EllipticalDraws, chains: int, c: int) -> Health:
    d, p = draws.root.shape[2:]
    theta: Float[np.ndarray, "L dimension"] = draws.root[c][:, np.tri(d, p, p - d, bool)]
    if draws.nu is not None:
        theta = np.column_stack([theta, np.log(draws.nu[c])])
    return diagnose(theta.reshape(1, chains, -1, theta.shape[1]), np.zeros((1, chains), int))
