"""The settings that can change with no new fit, and what they mean for given classes."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jsetclass import _checks as checks, metrics, rewards, tuning
from jsetclass.estimators._class_tree import branches_of, ratios_of
from jsetclass.estimators._labels import numbers_by_class

CLASS_PRIORS = ("flat", "proportional")
DEFAULT_EPS = 0.5


@dataclass(frozen=True)
class Settings:
    """As the user gave them. The last three apply only to a model's likelihoods."""

    blocks: Any
    eps: Any
    criterion: str
    delta: float
    weights: Any
    frequency: Any
    guarantee: str | None
    allow_empty: bool
    reward: rewards.Reward | None
    link: str
    confidence: float | None = None
    class_prior: Any = "proportional"
    temperature: float | str = 1.0
    outlier_level: float | None = None

    @property
    def adaptive(self) -> rewards.Adaptive | None:
        """The reward, if it is an adaptive one whose mass is left to tuning."""
        reward = self.reward
        return reward if isinstance(reward, rewards.Adaptive) and reward.c is None else None

    @property
    def fixed_reward(self) -> rewards.Reward | None:
        return None if self.adaptive else self.reward

    def checked_rule(self, has_cost_covariates: bool) -> tuning.Rule:
        """Check all that does not depend on the classes."""
        inner = ratios_of(self.eps)[0]
        rule = tuning.checked_rule(
            inner, self.criterion, self.delta, self.guarantee, self.confidence
        )
        checks.one_of("link", self.link, ("log", "identity"))
        if not isinstance(self.allow_empty, bool | np.bool_):
            raise ValueError(f"allow_empty is {self.allow_empty!r}; give True or False")
        if self.adaptive and rule.criterion != "covered":
            raise ValueError(
                f"adaptive sets are tuned to hold the true class, not for criterion="
                f"{rule.criterion!r}; use criterion='covered', or reward=None"
            )
        if self.fixed_reward is not None:
            if not isinstance(self.reward, rewards.Reward) or isinstance(
                self.reward, rewards.JointMultiLabel
            ):
                raise ValueError(
                    f"reward is {self.reward!r:.60}; give a single-class reward from "
                    "jsetclass.rewards"
                )
            if rule.guarantee or has_cost_covariates:
                raise ValueError(
                    "a fixed reward is not tuned, so it takes no guarantee, confidence or "
                    "cost_covariates; use reward=None"
                )
        if has_cost_covariates and rule.criterion not in tuning.COVERAGE:
            raise ValueError(
                f"cost_covariates fits a quantile, which criterion={rule.criterion!r} has none of; "
                "use criterion='covered' or 'block_covered'"
            )
        if rule.guarantee == "marginal" and not (
            isinstance(self.weights, str) and self.weights == "observation"
        ):
            raise ValueError(
                "guarantee='marginal' counts every row alike; use weights='observation', "
                "or guarantee='per_class', which holds under any weights"
            )
        if self.outlier_level is not None:
            checks.share("outlier_level", self.outlier_level)
        positive = (
            isinstance(self.temperature, numbers.Real) and 0 < float(self.temperature) < np.inf
        )
        if not positive and self.temperature != "auto":
            raise ValueError(
                f"temperature is {self.temperature!r}; give a positive number or 'auto'"
            )
        return rule

    def check_classes(self, classes: np.ndarray, y: Int[np.ndarray, "n"]) -> None:
        """Check all that depends on the classes, ahead of the slow part of a fit."""
        class_prior_of(self.class_prior, classes, y)
        branches_of(self.blocks, self.eps, classes)
        self.class_weights(self.weights, classes, y)
        if self.reward is not None:
            rewards.check_suits(self.reward, len(classes))

    def class_weights(
        self, weights: Any, classes: np.ndarray, y: Int[np.ndarray, "n"]
    ) -> Float[np.ndarray, "N"]:
        """A weighting by name or by class, under these settings' frequencies."""
        if isinstance(weights, str):
            checks.one_of("weights (unless given by class)", weights, metrics.WEIGHTINGS)
        else:
            weights = numbers_by_class("weights", weights, classes)
        frequency = self.frequency
        if frequency is None and not isinstance(self.class_prior, str):
            frequency = self.class_prior
        if frequency is not None:
            frequency = numbers_by_class("frequency", frequency, classes)
        return metrics.class_weights(weights, y, len(classes), frequency)


def class_prior_of(
    choice: Any, classes: np.ndarray, y: Int[np.ndarray, "n"]
) -> Float[np.ndarray, "N"]:
    """A class prior by name or by class, as shares."""
    if not isinstance(choice, str):
        return numbers_by_class("class_prior", choice, classes)
    checks.one_of("class_prior (unless given by class)", choice, CLASS_PRIORS)
    counts = (
        np.bincount(y, minlength=len(classes))
        if choice == "proportional"
        else np.ones(len(classes))
    )
    return counts / counts.sum()
