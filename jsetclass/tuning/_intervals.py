"""Each row, boiled down to the interval of b on which it earns each binary reward."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Shaped

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, Labels, Proba, Sets
from jsetclass.rewards import Partition, Standing, columns_of, largest_b, largest_b_on_ray, standing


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

    def at_fixed(self, a: float) -> Intervals:
        return self._intervals(largest_b(self.follower, self.follower_standing, a, np))

    def on_ray(self, eps: float) -> Intervals:
        return self._intervals(largest_b_on_ray(self.follower, self.follower_standing, eps, np))

    def _intervals(self, follower: Float[Array, "n"]) -> Intervals:
        truth = np.where(self.leads, self.own_block, follower)
        rival = np.maximum(self.other_blocks, np.where(self.leads, follower, self.own_block))
        always = np.full_like(truth, -np.inf)
        return Intervals(
            np.stack([rival, self.other_blocks, always, always], dtype=np.float64),
            np.stack([truth, truth, truth, self.own_block], dtype=np.float64),
        )


def _summarise_tile(rows: tuple[Proba, Labels], partition: Partition) -> Rows:
    proba, y = rows
    at = standing(proba, partition)
    block = jnp.asarray(partition.index)
    same_block = block[None, :] == block[y][:, None]

    def of_truth(values: Shaped[Array, "T N"]) -> Shaped[Array, "T"]:
        return jnp.take_along_axis(values, y[:, None], axis=1)[:, 0]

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


def summarise(
    proba: Any, y: Any, blocks: Any, allow_no_rows: bool = False
) -> tuple[Rows, Partition]:
    """Check the arguments that all tuning functions share, and rank each row once."""
    proba = checks.probabilities(proba)
    y = checks.labelled("proba", proba, y, allow_no_rows=allow_no_rows)
    partition = Partition(blocks, proba.shape[1])
    return engine.map_rows(_summarise_tile, (proba, y), partition, 16 * proba.shape[1]), partition
