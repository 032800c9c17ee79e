"""Each row, boiled down to the interval of b on which it earns each binary reward."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, Labels, Proba, is_traced, namespace
from jsetclass._invalid import is_class
from jsetclass.rewards._composite import largest_b, largest_b_on_ray
from jsetclass.rewards._hierarchy import Hierarchy
from jsetclass.rewards._ranking import Partition, Standing, flushed, laid_out, rounded


class Intervals(NamedTuple):
    """Row j earns a reward when ``low[j] < b <= high[j]``."""

    low: Float[Any, "n"]
    high: Float[Any, "n"]

    def over(self, scale: Any) -> "Intervals":
        """For rows whose costs are b times their ``scale``, if they have one each."""
        return Intervals(*(ends / scale.ravel() for ends in self)) if np.ndim(scale) else self


class RankedRows(NamedTuple):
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
        return Standing(self.P, self.Q, first=np.False_)

    def at_fixed(self, a: float, criterion: str) -> Intervals:
        return self._intervals(largest_b(self.follower, self.follower_standing, a), criterion)

    def on_ray(self, eps: float, criterion: str) -> Intervals:
        follower = largest_b_on_ray(self.follower, self.follower_standing, eps)
        return self._intervals(follower, criterion)

    def _intervals(self, follower: Float[Array, "n"], criterion: str) -> Intervals:
        xp = namespace(follower)
        low, high = xp.full_like(follower, -np.inf), self.own_block
        if criterion != "block_covered":
            high = xp.where(self.leads, self.own_block, follower)
        if criterion == "within_block":
            low = self.other_blocks
        if criterion == "exact":
            low = xp.maximum(self.other_blocks, xp.where(self.leads, follower, self.own_block))
        return Intervals(low.astype(float), high.astype(float))


def _ranked(rows: tuple[Proba, Labels], partition: Partition) -> RankedRows:
    p, y = laid_out(rows[0], partition), rows[1]
    xp = namespace(p)
    every, nothing = xp.ones(len(y), bool), xp.full(len(y), -np.inf, p.dtype)
    if partition.is_trivial:
        own, mass, top, leads, follower = y, p, p, every, nothing
    else:
        own, mass, top = engine.take(partition.index, y), partition.total(p), partition.largest(p)
        leads = engine.column_at(partition.leaders(p, top), y)
        runner_up = engine.column_at(partition.largest(engine.put(+p, y, nothing, every)), own)
        follower = xp.where(leads, runner_up, engine.column_at(p, y))
    outside = partition.outside(mass)
    # A block's leader has its largest threshold, and a does not enter that one.
    entry = largest_b(top[:, : outside.shape[1]], Standing(mass, outside, first=True), 0.0)
    P, Q, own_block = (engine.column_at(values, own) for values in (mass, outside, entry))
    other_blocks = engine.put(entry, own, nothing, every).max(axis=1)
    return RankedRows(y, leads, *map(flushed, (follower, P, Q, own_block, other_blocks)))


def _rank_rows(rows: tuple[Proba, Labels], partition: Partition) -> RankedRows:
    return engine.map_rows(_ranked, rows, rounded(partition), 16 * rows[0].shape[1])


def rank_rows(rows: tuple[Proba, Labels], partition: Partition) -> RankedRows:
    """Of checked rows, wherever they live. Outside a transform the result is NumPy's."""
    if engine.under_transform() or not engine.is_resident(rows):
        return _rank_rows(rows, partition)
    return jax.device_get(engine.in_place(_rank_rows, (), rows, partition.opened(), by_row=True))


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


def summarise(proba: Any, y: Any, blocks: Any) -> tuple[RankedRows, Partition]:
    """Check the rows, and rank each once."""
    rows, partition = checked_rows(proba, y, blocks)
    return rank_rows(rows, partition), partition
