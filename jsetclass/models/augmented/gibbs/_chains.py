"""Runs Gibbs chains. All classes of a pack, and a batch of its chains, share each compiled call."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Float, UInt32

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass._progress import Progress, stage
from jsetclass.models._chains import Health, Sampler, diagnose
from jsetclass.models.augmented._one_class import AugmentedDraws, CensoredDraws, OneClass, draws_in
from jsetclass.models.augmented.gibbs._packing import (
    PackShape,
    RowLayout,
    in_packs,
    layout_of,
    packed,
    shape_for,
    sweep_seconds,
)
from jsetclass.models.augmented.gibbs._sweep import Pack, State, noise_for_sweep, sweep
from jsetclass.models.data import evenly_spaced
from jsetclass.models.montecarlo import EllipticalDraws

GIBBS_WARMUP = 50
# Sweeps in one call. Progress is reported between calls, and no length of chain compiles anew.
SEGMENT = 50
COMPILE_SECONDS = 1.5
# Folds are packed so that one pack's draws take about this much memory.
PACK_BYTES = 2**27
# Bounded cells are kept for every draw, or for as many as give this many numbers.
MOST_VALUES = 2**25
FEWEST_KEPT = 64


def _segment(
    job: tuple[UInt32[Array, "2"], Pack, State], done: UInt32[Array, ""]
) -> tuple[State, State]:
    """The last state, and all of them. A job has its chain's key, to which each sweep adds one."""
    key, pack, state = job

    # Each sweep's noise is made a step ahead. Fused with its uses, it would not be vectorised.
    def step(carry: tuple[State, Any], index: Array) -> tuple[tuple[State, Any], State]:
        state = jax.tree.map(partial(jax.numpy.where, index > 0), sweep(pack, *carry), carry[0])
        return (state, noise_for_sweep(pack, key + done + index)), state

    with jax.numpy_rank_promotion("allow"):
        # A first sweep on blank noise is thrown away, so that the generator is compiled only once.
        blank = jax.tree.map(jax.numpy.zeros_like, jax.eval_shape(noise_for_sweep, pack, key))
        states = lax.scan(step, (state, blank), np.arange(SEGMENT + 1, dtype=np.uint32))[1]
    return jax.tree.map(lambda x: x[-1], states), jax.tree.map(lambda x: x[1:], states)


def _layouts(classes: Sequence[OneClass]) -> list[RowLayout]:
    return [layout_of(one.seen, one.nu is not None, one.censored) for one in classes]


def _start(classes: Sequence[OneClass], shape: PackShape, rng: np.random.Generator) -> State:
    """Around the pilot fit, and further from it than the posterior is."""
    d = classes[0].d
    p = classes[0].p
    df = np.resize([one.df for one in classes], shape.classes)
    noise = rng.standard_normal((shape.classes, d, p)) * np.minimum(2 / df**0.5, 0.3)[:, None, None]
    root = noise * np.tri(d, p, p - d - 1) + np.exp(noise) * np.eye(d, p, p - d)
    log_nu = np.log(np.resize([one.nu or 1.0 for one in classes], shape.classes))
    dtype = engine.float_type()
    sizes = zip(shape.room, shape.block_rows, strict=False) if shape.censored else ()
    offsets = tuple(np.zeros((n, shape.censored, m), dtype) for n, m in sizes if n)
    return State(root.astype(dtype), log_nu.astype(dtype), offsets)


class Gibbs:
    """Draws classes, and later their folds, which reuse its compiled code where that pays."""

    def __init__(self, classes: list[OneClass], sampler: Sampler, progress: Progress) -> None:
        self.classes = classes
        self.sampler = sampler
        self.progress = progress
        self.shapes = [shape_for(_layouts(classes))]
        self.rng = np.random.default_rng(sampler.seed)
        slots = engine.concurrent_batches() * engine.device_count()
        self.batch = -(-sampler.chains // slots) * engine.device_count()

    def sample_classes(self) -> tuple[AugmentedDraws, Health]:
        layouts = _layouts(self.classes)
        sampler = self.sampler
        advance = stage(self.progress, "compiling", 1)
        self._compiled(self.classes, layouts, self.shapes[0])
        advance(1)
        advance = stage(self.progress, "sampling chains", self._segments(sampler))
        (draws,) = self._run([(self.classes, layouts)], self.shapes[0], sampler, advance)
        health = engine.side_by_side(
            partial(_health, draws.parameters, sampler.chains), range(len(layouts))
        )
        return draws, Health(*map(np.concatenate, zip(*health, strict=True)))

    def sample_folds(
        self, folds: list[OneClass], chains: int, draws: int
    ) -> Iterator[tuple[int, AugmentedDraws]]:
        """Each fold's position and draws, in any order."""
        layouts = _layouts(folds)
        sampler = Sampler(chains, draws, GIBBS_WARMUP, self.sampler.seed)
        shape = self._shape_for(layouts, sampler)
        packs = list(in_packs(layouts, shape))
        at_once = self._side_by_side(chains)
        for start in range(0, len(packs), at_once):
            some = packs[start : start + at_once]
            posed = [([folds[i] for i in own], [layouts[i] for i in own]) for own in some]
            for own, found in zip(some, self._run(posed, shape, sampler, None), strict=True):
                yield from ((i, found.take(c)) for c, i in enumerate(own))

    def _side_by_side(self, chains: int) -> int:
        """How many packs it takes to keep all cores and devices busy."""
        return max(self.batch * engine.concurrent_batches() // chains, 1)

    def seconds_a_sweep(self, shape: PackShape) -> float:
        return sweep_seconds(shape, self.classes[0].p, self.classes[0].nu is not None)

    def _shape_for(self, layouts: list[RowLayout], sampler: Sampler) -> PackShape:
        """A shape in use, unless a new one would save the time that it takes to compile."""
        one = self.classes[0]
        sweeps = sampler.chains * (sampler.warmup + sampler.draws)
        cells = sum(len(layout.kind) * layout.censored.sum() for layout in layouts)
        size = 4 * sweeps * int(one.d * one.p * len(layouts) + cells)
        side_by_side = self._side_by_side(sampler.chains)
        packs = -(-size // min(PACK_BYTES, engine.budget() // 8) // side_by_side) * side_by_side
        new = shape_for(layouts, packs)

        def seconds(shape: PackShape) -> float:
            turns = -(-sum(1 for _ in in_packs(layouts, shape)) // side_by_side)
            compiling = 0 if shape in self.shapes else COMPILE_SECONDS
            return compiling + turns * sweeps * self.seconds_a_sweep(shape)

        roomy = [shape for shape in self.shapes if all(map(shape.holds, layouts))]
        self.shapes.append(min([*roomy, new], key=seconds))
        return self.shapes[-1]

    @staticmethod
    def _segments(sampler: Sampler) -> int:
        return -(-(sampler.warmup + sampler.draws) // SEGMENT)

    def _compiled(self, classes: list[OneClass], layouts: list[RowLayout], shape: PackShape) -> Any:
        one = classes[0]
        devices = engine.mesh()
        dtype = engine.float_type()
        slot = engine.compiled_slot(shape, one.d, one.p, one.nu is None, self.batch, dtype)
        if not slot:
            pack = packed(classes[:1], layouts[:1], shape, dtype)[0]
            job = (np.zeros(2, np.uint32), pack, _start(classes, shape, np.random.default_rng(0)))
            segments = engine.spread(jax.vmap(_segment, in_axes=(0, None)), devices)
            lowered = jax.jit(segments).lower(self._batched([job]), np.uint32(0))
            slot.append(lowered.compile(engine.quick_compile()))
        return slot[0]

    def _job(
        self, pack: Pack, classes: list[OneClass], shape: PackShape
    ) -> tuple[Any, Pack, State]:
        key = self.rng.integers(2**32, size=2, dtype=np.uint32)
        return key, pack, _start(classes, shape, self.rng)

    def _batched(self, jobs: list[Any]) -> Any:
        filled = [jobs[i % len(jobs)] for i in range(self.batch)]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *filled)
        return engine.shard(stacked, engine.mesh())

    def _run(
        self,
        packs: list[tuple[list[OneClass], list[RowLayout]]],
        shape: PackShape,
        sampler: Sampler,
        advance: Callable[[int], Any] | None,
    ) -> Iterator[AugmentedDraws]:
        compiled = self._compiled(*packs[0], shape)
        dtype = engine.float_type()
        posed = [packed(classes, layouts, shape, dtype) for classes, layouts in packs]
        leaders = sampler.leaders()
        jobs = [
            self._job(own.pack, classes, shape)
            for own, (classes, _) in zip(posed, packs, strict=True)
            for _ in range(sampler.chains)
        ]
        for i, (key, pack, _) in enumerate(jobs):
            chain = i % sampler.chains
            jobs[i] = (key, pack, jobs[i - chain + leaders[chain]][2])
        size = (len(packs), shape.classes, sampler.chains, sampler.draws)
        root = np.empty((*size, *jobs[0][2].root.shape[1:]), dtype)
        log_nu = np.empty(size, dtype)
        n_offsets = sum(own.size for own in jobs[0][2].offsets)
        room = max(MOST_VALUES // max(n_offsets, 1), FEWEST_KEPT) // sampler.chains
        with_offsets = evenly_spaced(sampler.draws, max(room, 1))
        offsets = np.empty((len(packs), sampler.chains, len(with_offsets), n_offsets), dtype)
        batches = {
            start: self._batched(jobs[start : start + self.batch])
            for start in range(0, len(jobs), self.batch)
        }
        segments = self._segments(sampler)

        def run(segment: int, start: int) -> None:
            key, pack, _ = batches[start]
            with jax.enable_x64(dtype == np.float64):
                last, states = compiled(batches[start], np.uint32(segment * SEGMENT))
            batches[start] = (key, pack, last)
            # The chain's last ``draws`` states are kept.
            stop = sampler.draws - (segments - 1 - segment) * SEGMENT
            if stop <= 0:
                return
            kept = min(stop, SEGMENT)
            states = jax.tree.map(lambda x: np.asarray(x)[:, -kept:], states)
            wanted = np.flatnonzero((stop - kept <= with_offsets) & (with_offsets < stop))
            for i in range(min(self.batch, len(jobs) - start)):
                own, chain = divmod(start + i, sampler.chains)
                root[own, :, chain, stop - kept : stop] = states.root[i].swapaxes(0, 1)
                log_nu[own, :, chain, stop - kept : stop] = states.log_nu[i].T
                if n_offsets:
                    as_one = np.hstack([x[i].reshape(kept, -1) for x in states.offsets])
                    offsets[own, chain, wanted] = as_one[with_offsets[wanted] - (stop - kept)]

        # One batch keeps a single core busy, so a CPU runs several at once.
        with ThreadPoolExecutor(engine.concurrent_batches()) as pool:
            for segment in range(segments):
                list(pool.map(partial(run, segment), batches))
                if advance:
                    advance(1)
        numbers = np.ravel(np.arange(sampler.chains)[:, None] * sampler.draws + with_offsets)
        for i, (pack, frames, cells) in enumerate(posed):
            count = len(frames)
            nu = np.exp(log_nu[i, :count]).reshape(count, -1) if pack.tails else None
            draws = draws_in(frames, root[i, :count].reshape(count, -1, *root.shape[-2:]), nu)
            by_class = tuple(offsets[i].reshape(len(numbers), n_offsets)[:, own] for own in cells)
            yield AugmentedDraws(draws, CensoredDraws(numbers, by_class) if cells else None)


def _health(draws: EllipticalDraws, chains: int, c: int) -> Health:
    d, p = draws.root.shape[2:]
    theta: Float[np.ndarray, "L dimension"] = draws.root[c][:, np.tri(d, p, p - d, bool)]
    if draws.nu is not None:
        theta = np.column_stack([theta, np.log(draws.nu[c])])
    return diagnose(theta.reshape(1, chains, -1, theta.shape[1]), np.zeros((1, chains), int))
