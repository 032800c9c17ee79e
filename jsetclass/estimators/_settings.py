"""The settings that can change with no new fit, and what they mean for given classes."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jsetclass import _checks as checks, metrics, rewards
from jsetclass._choices import COVERAGE
from jsetclass._class_trees import branches_of, ratios_of
from jsetclass._frames import numbers_by_class
from jsetclass._wording import setting
from jsetclass.estimators.inputs import class_prior_of
from jsetclass.metrics._weights import WEIGHTINGS
from jsetclass.rewards._base import check_suits
from jsetclass.tuning._allowance import rows_needed
from jsetclass.tuning._rule import Rule, checked_rule, unequal_weights_error

DEFAULT_EPS = 0.5
OUTLIER_LEVEL = 0.001
# What "auto" stands for, where b is tuned for coverage: ``keep_above``, and the floor over delta.
CLOSE_CALL = 0.15
FLOOR_TIMES = 3

PAPER: Mapping[str, Any] = MappingProxyType(
    {
        "family": "normal",
        "inference": "nuts",
        "guarantee": None,
        "class_delta": None,
        "allow_empty": True,
        "keep_above": None,
        "outlier_level": None,
        "mend": False,
    }
)
"""The settings that give the paper's model and sets: ``BayesSetClassifier(blocks, **PAPER)``."""


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


@dataclass(frozen=True)
class Settings:
    """As the user gave them. ``class_prior`` and ``temperature`` are for a model's likelihoods."""

    blocks: Any
    eps: Any
    criterion: str
    delta: float
    weights: Any
    frequency: Any
    guarantee: str | None
    allow_empty: bool | str
    reward: rewards.Reward | None
    link: str
    confidence: float | None = None
    keep_above: float | str | None = None
    class_delta: float | str | None = None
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

    @property
    def covers(self) -> bool:
        """Whether b is tuned for coverage. Only then does a setting of "auto" widen the sets."""
        return self.fixed_reward is None and self.criterion in COVERAGE

    @property
    def counts_rows_alike(self) -> bool:
        return isinstance(self.weights, str) and self.weights == "observation"

    @property
    def may_be_empty(self) -> bool:
        return not self.covers if _is_auto(self.allow_empty) else bool(self.allow_empty)

    @property
    def close_call(self) -> Any:
        """The probability from which every class is kept, if there is one."""
        if _is_auto(self.keep_above):
            return CLOSE_CALL if self.covers else None
        return self.keep_above

    def _floor(self, delta: float) -> float | None:
        if _is_auto(self.class_delta):
            return FLOOR_TIMES * delta if self.covers and FLOOR_TIMES * delta < 1 else None
        if self.class_delta is None:
            return None
        if not self.covers:
            raise ValueError(
                "class_delta is for a b that is tuned for coverage; use "
                f"{setting(criterion='covered')} and {setting(reward=None)}, or "
                f"{setting(class_delta='auto')}"
            )
        return checks.share("class_delta", self.class_delta, example=0.15)

    def checked_rule(self, has_cost_covariates: bool) -> Rule:
        """Check all that does not depend on the classes."""
        inner = ratios_of(self.eps)[0]
        guarantee = self.guarantee
        checks.one_of("guarantee", guarantee, ("auto", None, "marginal", "per_class", "clustered"))
        if _is_auto(guarantee):
            guarantee = "marginal" if self.covers else None
        rule = checked_rule(inner, self.criterion, self.delta, guarantee, self.confidence)
        rule = rule._replace(class_delta=self._floor(rule.delta), is_mass=bool(self.adaptive))
        checks.one_of("link", self.link, ("log", "identity"))
        if not isinstance(self.allow_empty, bool | np.bool_) and not _is_auto(self.allow_empty):
            raise ValueError(f"allow_empty is {self.allow_empty!r}; give True, False or 'auto'")
        if self.adaptive and rule.criterion != "covered":
            raise ValueError(
                "adaptive sets are tuned to hold the true class, not for "
                f"{setting(criterion=rule.criterion)}; use {setting(criterion='covered')}, or "
                f"{setting(reward=None)}"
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
                    f"cost_covariates; use {setting(reward=None)}"
                )
        if has_cost_covariates and rule.criterion not in COVERAGE:
            raise ValueError(
                f"cost_covariates fits a quantile, which {setting(criterion=rule.criterion)} has "
                f"none of; use {setting(criterion='covered')} or 'block_covered'"
            )
        if (
            rule.guarantee == "marginal"
            and not self.counts_rows_alike
            and not _is_auto(self.guarantee)
        ):
            raise unequal_weights_error()
        if self.close_call is not None:
            checks.share("keep_above", self.close_call, example=CLOSE_CALL)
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

    @property
    def rows_needed(self) -> int:
        """The fewest rows of a class with which a guarantee by class could leave it out."""
        return rows_needed(self.checked_rule(has_cost_covariates=False))

    def check_classes(self, classes: np.ndarray, y: Int[np.ndarray, "n"]) -> None:
        """Check all that depends on the classes, ahead of the slow part of a fit."""
        class_prior_of(self.class_prior, classes, y)
        branches_of(self.blocks, self.eps, classes)
        self.class_weights(self.weights, classes, y)
        if self.reward is not None:
            check_suits(self.reward, len(classes))

    def class_weights(
        self, weights: Any, classes: np.ndarray, y: Int[np.ndarray, "n"]
    ) -> Float[np.ndarray, "N"]:
        """A weighting by name or by class. A class that the prior rules out has no weight."""
        if isinstance(weights, str):
            checks.one_of("weights (unless given by class)", weights, WEIGHTINGS)
        else:
            weights = numbers_by_class("weights", weights, classes)
        frequency = None
        if self.frequency is not None:
            frequency = numbers_by_class("frequency", self.frequency, classes)
        if not isinstance(self.class_prior, str):
            prior = class_prior_of(self.class_prior, classes, y)
            frequency = prior if frequency is None else frequency
            y = y[prior[y] > 0]
        return metrics.class_weights(weights, y, len(classes), frequency)
