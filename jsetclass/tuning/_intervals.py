"""Each row, boiled down to the interval of b on which it earns each binary reward."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Shaped

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, Labels, Proba, Sets, is_traced
from jsetclass._invalid import is_class
from jsetclass.rewards._composite import largest_b, largest_b_on_ray
from jsetclass.rewards._hierarchy import Hierarchy
from jsetclass.rewards._host_ranking import HostBlocks, flushed
from jsetclass.rewards._ranking import Partition, Standing, columns_of, standing


class Intervals(NamedTuple):
    """Row j earns reward r when ``low[r, j] < b <= high[r, j]``; both (4, n)."""

    low: Float[np.ndarray, "4 n"]
    high: Float[np.ndarray, "4 n"]


class Rows(NamedTuple):
    """All that tuning needs of each row; every field is (n,).

    Only one threshold in a row depends on a: that of the ``follower``, which is the runner-up of
    the true block if the true class ``leads`` it, and otherwise the true class itself.
    """

    y: Labels
    leads: Bool[Array, "n"]
    follower: Float[Array, "n"]
    P: Float[Array, "n"]
    Q: Float[Array, "n"]
    own_block: Float[Array, "n"]  # the largest b at which the true block is in the set
    other_blocks: Float[Array, "n"]  # the largest b at which any other block is

    @property
    def follower_standing(self) -> Standing:
        return Standing(self.P, self.Q, first=False)

    def at_fixed(self, a: float, xp: ModuleType = np) -> Intervals:
        return self._intervals(largest_b(self.follower, self.follower_standing, a, xp), xp)

    def on_ray(self, eps: float, xp: ModuleType = np) -> Intervals:
        return self._intervals(largest_b_on_ray(self.follower, self.follower_standing, eps, xp), xp)

    def _intervals(self, follower: Float[Array, "n"], xp: ModuleType) -> Intervals:
        truth = xp.where(self.leads, self.own_block, follower)
        rival = xp.maximum(self.other_blocks, xp.where(self.leads, follower, self.own_block))
        always = xp.full_like(truth, -np.inf)
        return Intervals(
            xp.stack([rival, self.other_blocks, always, always], dtype=float),
            xp.stack([truth, truth, truth, self.own_block], dtype=float),
        )


def _summarise_tile(rows: tuple[Proba, Labels], partition: Partition) -> Rows:
    proba, y = rows
    at = standing(proba, partition)
    block = jnp.asarray(partition.index)
    same_block = block[None, :] == engine.take(block, y)[:, None]

    def of_truth(values: Shaped[Array, "T N"]) -> Shaped[Array, "T"]:
        return engine.column_at(values, y)

    def largest(values: Float[Array, "T N"], among: Sets) -> Float[Array, "T"]:
        return jnp.where(among, values, -jnp.inf).max(axis=1)

    leads = of_truth(jnp.asarray(at.first))
    runner_up = largest(proba, same_block & (columns_of(proba) != y[:, None]))
    # A block's leader has its largest threshold, and a does not enter that one.
    entry = largest_b(proba, at._replace(first=True), 0.0, jnp)
    return Rows(
        y=y,
        leads=leads,
        follower=jnp.where(leads, runner_up, of_truth(proba)),
        P=of_truth(at.P),
        Q=of_truth(at.Q),
        own_block=largest(entry, same_block),
        other_blocks=largest(entry, ~same_block),
    )


def _summarise_on_host(proba: Float[np.ndarray, "T N"], y: Labels, blocks: HostBlocks) -> Rows:
    """``_summarise_tile`` in NumPy, block by block."""
    p = blocks.classes_first(proba)
    truth = (y, np.arange(len(y)))
    own = (blocks.index[y], np.arange(len(y)))
    mass = blocks.reduce(np.add, p)
    top = blocks.reduce(np.maximum, p)
    at = Standing(mass, blocks.outside(mass), first=True)
    entry = np.asarray(largest_b(top, at, 0.0, np))
    own_block = entry[own]
    entry[own] = -np.inf

    leads = np.ones(len(y), bool)
    follower = np.full(len(y), -np.inf, p.dtype)
    if not blocks.alone:
        leads = blocks.leaders(p, top)[truth]
        others = p.copy()
        others[truth] = -np.inf
        follower = np.where(leads, blocks.reduce(np.maximum, others)[own], p[truth])
    numbers = (follower, at.P[own], at.Q[own], own_block, entry.max(axis=0))
    return Rows(y, leads, *(flushed(np.asarray(values)) for values in numbers))


def rank_rows(rows: tuple[Proba, Labels], partition: Partition) -> Rows:
    """On the devices, for checked rows. It works under a transform."""
    return engine.map_rows(_summarise_tile, rows, partition, 16 * rows[0].shape[1])


def is_tree(blocks: Any) -> bool:
    """Whether these are a tree's levels (H, N), which have yet to be given their ratios."""
    if isinstance(blocks, list | tuple):
        return any(map(np.ndim, blocks))
    return not isinstance(blocks, Hierarchy) and np.ndim(blocks) == 2


def checked_rows(
    proba: Any, y: Any, blocks: Any, allow_no_rows: bool = False
) -> tuple[tuple[Proba, Labels], Partition]:
    """The arguments that all tuning functions share. JAX arrays stay where they are."""
    proba = checks.probabilities(proba, stay=True)
    y = checks.labelled("proba", proba, y, allow_no_rows=allow_no_rows)
    if isinstance(blocks, Hierarchy):
        checks.block_numbers(blocks.index, proba.shape[1])
        return (proba, y), blocks
    if is_tree(blocks):
        raise ValueError(
            "blocks holds a tree's levels, which have more costs than this function's a and b; "
            "give one level, or use choose_b or curve with a ratio for each level"
        )
    return (proba, y), Partition(blocks, proba.shape[1])


def rows_are_valid(rows: tuple[Proba, Labels]) -> Bool[jax.Array, ""]:
    """For checked rows that may be traced."""
    proba, y = rows
    return ~jnp.isnan(proba).any() & is_class(y, proba.shape[1]).all()


def ray_of(blocks: Any, eps: Any) -> tuple[Any, Any]:
    """The blocks and the one ratio a / b. A tree's other ratios go with its levels."""
    if not is_tree(blocks):
        return blocks, eps
    ratios = checks.in_range("eps", eps, low=0)
    if ratios.shape != (len(blocks),) or is_traced(ratios):
        raise ValueError(
            f"blocks is a tree of {len(blocks)} levels, but eps is {eps!r:.60}; give "
            f"{len(blocks)} plain numbers, the inner level's first"
        )
    return Hierarchy(blocks, [*ratios[1:], 1]), float(ratios[0])


def ranked_for_host(rows: tuple[Any, Labels], partition: Partition) -> Rows:
    """Each checked row's summary in NumPy, computed wherever that is fastest."""
    proba, y = rows
    if engine.is_resident(rows):
        return jax.device_get(engine.in_place(rank_rows, (), rows, partition.opened(), by_row=True))
    if not engine.on_one_cpu():
        return rank_rows(rows, partition.opened())
    blocks = HostBlocks(partition)
    parts = engine.by_chunks(lambda at: _summarise_on_host(proba[at], y[at], blocks), *proba.shape)
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def summarise(proba: Any, y: Any, blocks: Any) -> tuple[Rows, Partition]:
    """Check the rows, and rank each once."""
    rows, partition = checked_rows(proba, y, blocks)
    return ranked_for_host(rows, partition), partition
