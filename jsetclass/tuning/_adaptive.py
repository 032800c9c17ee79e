"""The mass c of adaptive sets. With b = 1 / c they shrink as b grows, so the rules for b apply."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, Labels, Proba, namespace
from jsetclass.rewards import Adaptive, Partition, mass_ahead
from jsetclass.tuning._choose import chosen, up_to_p
from jsetclass.tuning._rule import LARGEST_COST, Rule, checked_rule


def mass_at(b: Any, xp: ModuleType = np) -> Any:
    return 1 / xp.maximum(b, 1 / LARGEST_COST)


def _tile(rows: tuple[Proba, Any], shared: tuple[float, int]) -> Float[Array, "T N"]:
    proba, own = rows
    # A runner-up has at least 1 / N ahead of it, so every smaller mass keeps one class alone.
    return 1 / jnp.maximum(mass_ahead(proba, *shared, own), 0.5 / proba.shape[1])


def adaptive_thresholds(proba: Proba, reward: Adaptive, own: Any = None) -> Float[Array, "n N"]:
    """The largest b at which each class is in the set."""
    shared = (reward.penalty, reward.free)
    return engine.map_rows(_tile, (proba, own), shared, 32 * proba.shape[1])


@dataclass(frozen=True)
class _UpToMass:
    """Each row's interval of b. Equal settings compare equal, and so compile once."""

    penalty: float
    free: int
    seed: int | None

    def __call__(
        self, rows: tuple[Proba, Labels], partition: Partition, rule: Rule, xp: ModuleType
    ) -> tuple[Any, Any]:
        proba, y = map(xp.asarray, rows)
        own = None
        if self.seed is not None:
            own = xp.asarray(1 - np.random.RandomState(self.seed).uniform(size=(len(y), 1)))
        every = adaptive_thresholds(proba, Adaptive(None, self.penalty, self.free), own)
        return up_to_p((every, y), partition, rule, xp)


def choose_mass(
    proba: Any,
    y: Any,
    delta: float = 0.05,
    weights: Any = None,
    guarantee: str | None = None,
    *,
    penalty: float = 0.0,
    free: int = 1,
    confidence: float | None = None,
    random_state: int | None = None,
    across_hosts: bool = False,
) -> Any:
    """The least c at which ``rewards.Adaptive(c, penalty, free)`` misses at most ``delta``.

    A ``random_state`` calibrates as MAPIE does, on scores that also hold a random part of the true
    class's own probability. That gives a larger c, and covers more than was asked. The other
    arguments are those of ``choose_c``; ``penalty`` and ``free`` are plain numbers.
    """
    with engine.on_all_hosts(across_hosts):
        rule = checked_rule(0.0, "covered", delta, guarantee, confidence)
        reward = Adaptive(None, penalty, free)
        seed = None if random_state is None else checks.whole("random_state", random_state, 0)
        ends = _UpToMass(reward.penalty, reward.free, seed)
        b = chosen(ends, proba, y, None, rule, weights, across_hosts).b
    return float(mass_at(b)) if isinstance(b, float) else mass_at(b, namespace(b))
