"""The sets that tuning chooses among. Each kind shrinks as one cost b grows."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float, Int

from jsetclass import rewards
from jsetclass._arrays import Labels
from jsetclass.estimators._settings import ClassTree, level_numbers
from jsetclass.rewards._hierarchy import Hierarchy
from jsetclass.rewards._ranking import Partition
from jsetclass.tuning._adaptive import adaptive_thresholds, mass_at
from jsetclass.tuning._conformal import thresholds_on_ray
from jsetclass.tuning._intervals import Intervals, summarise
from jsetclass.tuning._rule import LARGEST_COST


class Ray(Protocol):
    def reward_at(self, b: Any) -> rewards.Reward:
        """``b`` is a number, or differs by class or by row."""

    def intervals(self, proba: Float[np.ndarray, "n N"], y: Labels) -> Intervals: ...

    def thresholds(self, proba: Float[np.ndarray, "n N"], criterion: str) -> np.ndarray:
        """The largest b at which each class, were it the truth, would be covered."""


@dataclass(frozen=True, eq=False)
class CostRay:
    """The costs eps * b, on blocks or on a tree."""

    blocks: Int[np.ndarray, "N"]
    eps: float
    tree: ClassTree | None

    @property
    def layout(self) -> Any:
        """What the tuning functions take as ``blocks``."""
        if self.tree is None:
            return self.blocks
        return Hierarchy(level_numbers(self.tree.branches), [*self.tree.eps[1:], 1])

    @property
    def partition(self) -> Partition:
        return Partition(self.blocks) if self.tree is None else self.layout

    def reward_at(self, b: Any) -> rewards.Reward:
        if self.tree is None:
            a, b = (np.minimum(cost, LARGEST_COST) for cost in (self.eps * b, b))
            return rewards.Composite(a, b, self.blocks)
        ratios = np.array([*self.tree.eps, 1])
        levels = level_numbers(self.tree.branches)
        b = np.minimum(b, LARGEST_COST / ratios.max())
        return rewards.Tree(ratios, levels, b) if np.ndim(b) else rewards.Tree(ratios * b, levels)

    def intervals(self, proba: Float[np.ndarray, "n N"], y: Labels) -> Intervals:
        return summarise(proba, y, self.layout)[0].on_ray(self.eps)

    def thresholds(self, proba: Float[np.ndarray, "n N"], criterion: str) -> np.ndarray:
        return thresholds_on_ray(proba, self.partition, self.eps, criterion)


@dataclass(frozen=True, eq=False)
class AdaptiveRay:
    """Adaptive sets of mass 1 / b. They serve only the criterion "covered"."""

    reward: rewards.Adaptive

    def reward_at(self, b: Any) -> rewards.Reward:
        return rewards.Adaptive(mass_at(b), self.reward.penalty, self.reward.free)

    def intervals(self, proba: Float[np.ndarray, "n N"], y: Labels) -> Intervals:
        high = np.tile(adaptive_thresholds(proba, self.reward, y), (4, 1))
        return Intervals(np.full_like(high, -np.inf), high)

    def thresholds(self, proba: Float[np.ndarray, "n N"], criterion: str) -> np.ndarray:
        return np.asarray(adaptive_thresholds(proba, self.reward), float)
