"""The sets that tuning chooses among. Each kind shrinks as one cost b grows."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float, Int

from jsetclass import rewards
from jsetclass._arrays import Labels
from jsetclass.rewards._hierarchy import Hierarchy
from jsetclass.rewards._ranking import Partition
from jsetclass.tuning._adaptive import adaptive_thresholds, mass_at
from jsetclass.tuning._conformal import thresholds_on_ray
from jsetclass.tuning._intervals import Intervals, summarise
from jsetclass.tuning._rule import LARGEST_COST


class Ray(Protocol):
    def reward_at(self, b: Any) -> rewards.Reward:
        """``b`` is a number, or differs by class or by row."""

    def intervals(
        self, proba: Float[np.ndarray, "n N"], y: Labels, criterion: str
    ) -> Intervals: ...

    def thresholds(self, proba: Float[np.ndarray, "n N"], criterion: str) -> np.ndarray:
        """The largest b at which each class, were it the truth, would be covered."""


@dataclass(frozen=True, eq=False)
class CostRay:
    """The costs (*eps, 1) * b, on one level of blocks or on the ``levels`` of a tree."""

    levels: Int[np.ndarray, "H N"]
    eps: tuple[float, ...]

    @property
    def layout(self) -> Any:
        """What the tuning functions take as ``blocks``, beside the first ratio."""
        return self.levels[0] if len(self.eps) == 1 else Hierarchy(self.levels, [*self.eps[1:], 1])

    def reward_at(self, b: Any) -> rewards.Reward:
        if len(self.eps) == 1:
            a, b = (np.minimum(cost, LARGEST_COST) for cost in (self.eps[0] * b, b))
            return rewards.Composite(a, b, self.levels[0])
        ratios, levels = np.array([*self.eps, 1]), self.levels
        b = np.minimum(b, LARGEST_COST / ratios.max())
        return rewards.Tree(ratios, levels, b) if np.ndim(b) else rewards.Tree(ratios * b, levels)

    def intervals(self, proba: Float[np.ndarray, "n N"], y: Labels, criterion: str) -> Intervals:
        return summarise(proba, y, self.layout)[0].on_ray(self.eps[0], criterion)

    def thresholds(self, proba: Float[np.ndarray, "n N"], criterion: str) -> np.ndarray:
        partition = Partition(self.layout) if len(self.eps) == 1 else self.layout
        return thresholds_on_ray(proba, partition, self.eps[0], criterion)


@dataclass(frozen=True, eq=False)
class AdaptiveRay:
    """Adaptive sets of mass 1 / b. They serve only the criterion "covered"."""

    reward: rewards.Adaptive

    def reward_at(self, b: Any) -> rewards.Reward:
        return rewards.Adaptive(mass_at(b), self.reward.penalty, self.reward.free)

    def intervals(self, proba: Float[np.ndarray, "n N"], y: Labels, criterion: str) -> Intervals:
        high = np.asarray(adaptive_thresholds(proba, self.reward, y))
        return Intervals(np.full_like(high, -np.inf), high)

    def thresholds(self, proba: Float[np.ndarray, "n N"], criterion: str) -> np.ndarray:
        return np.asarray(adaptive_thresholds(proba, self.reward), float)
