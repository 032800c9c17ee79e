"""The mass c of adaptive sets. With b = 1 / c they shrink as b grows, so the rules for b apply."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Float

from jsetclass import _engine as engine
from jsetclass._arrays import Array, Labels, Proba, namespace
from jsetclass.rewards import Adaptive
from jsetclass.rewards._adaptive import NEARLY_NOTHING, mass_ahead
from jsetclass.rewards._ranking import Partition, descending, falling, laid_out, place_of, rounded
from jsetclass.tuning._intervals import Intervals
from jsetclass.tuning._rule import LARGEST_COST, Rule


def mass_at(b: Any, xp: ModuleType = np) -> Any:
    return 1 / xp.maximum(b, 1 / LARGEST_COST)


def _largest_b(ahead: Array, rest: Array, n_classes: int) -> Any:
    """Near 1, it gives minus what the mass lacks of 1 instead."""
    xp = namespace(ahead)
    # A runner-up has at least 1 / N ahead of it, so every smaller mass keeps one class alone.
    return xp.where(rest < NEARLY_NOTHING, -rest, 1 / xp.maximum(ahead, 0.5 / n_classes))


def _of_every_class(proba: Proba, shared: tuple[float, int]) -> Float[Array, "T N"]:
    ordered, place = descending(proba)
    by_place = _largest_b(*mass_ahead(ordered, *shared), proba.shape[1])
    return engine.column_at(by_place[:, None], place)


def _of_own_class(rows: tuple[Proba, Labels, Any], shared: tuple[float, int]) -> Float[Array, "T"]:
    """A ``share`` of the class's own probability may count too, and then so does its penalty."""
    proba, (y, share) = laid_out(rows[0]), rows[1:]
    place = place_of(proba, y) + (share is not None)
    ahead, rest = (engine.column_at(own, place) for own in mass_ahead(falling(proba), *shared))
    if share is not None:
        spared = (1 - share).astype(proba.dtype) * engine.column_at(proba, y)
        ahead, rest = ahead - spared, rest + spared
    return _largest_b(ahead, rest, proba.shape[1])


def adaptive_thresholds(
    proba: Proba, reward: Adaptive, y: Labels | None = None, share: Any = None
) -> Float[Array, "n *N"]:
    """The largest b at which each class is in the set, or each row's class ``y``."""
    shared, size = rounded((reward.penalty, reward.free)), 32 * proba.shape[1]
    if y is None:
        found = engine.map_rows(_of_every_class, proba, shared, size, using="jax").astype(float)
    else:
        found = engine.map_rows(_of_own_class, (proba, y, share), shared, size).astype(float)
    return namespace(found).where(found > 0, found, 1 / (1 + found))


@dataclass(frozen=True)
class UpToMass:
    """Each row's interval of b. Equal settings compare equal, and so compile once."""

    penalty: float
    free: int
    seed: int | None

    def __call__(self, rows: tuple[Proba, Labels], partition: Partition, rule: Rule) -> Intervals:
        xp, share = engine.active_namespace(), None
        proba, y = map(xp.asarray, rows)
        if self.seed is not None:
            share = xp.asarray(1 - np.random.RandomState(self.seed).uniform(size=len(y)))
        high = adaptive_thresholds(proba, Adaptive(None, self.penalty, self.free), y, share)
        return Intervals(xp.full_like(high, -np.inf), high)
