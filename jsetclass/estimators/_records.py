"""What a fitted estimator holds. Nothing here is changed once it is made.

A ``Fit`` is what the slow step learnt. A ``Tuning`` is what some settings make of it, and retuning
builds another.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jsetclass import _checks as checks, models, rewards, tuning
from jsetclass.estimators._labels import class_numbers
from jsetclass.estimators._roles import Columns
from jsetclass.estimators._settings import Settings


class Evidence(NamedTuple):
    """Labelled rows as tuning sees them.

    ``values`` are a model's log likelihoods, or probabilities.
    """

    values: Float[np.ndarray, "n N"]
    y: Int[np.ndarray, "n"]
    cost_design: Float[np.ndarray, "n k"] | None


@dataclass(frozen=True, eq=False)
class ModelSource:
    """Evidence as the log likelihoods of a Bayesian model. ``status`` is that of its folds."""

    model: models.Model
    seed: int
    n_groups: int | None
    status: Int[np.ndarray, "n N"]

    def arrays(self, columns: Columns, X: Any) -> tuple[np.ndarray, np.ndarray | None]:
        return columns.model_input(X, models.why_no_gaps(self.model.family, self.model.inference))

    def traits(self, columns: Columns) -> list[Any]:
        """The names of the traits in use."""
        assert columns.traits is not None
        return [columns.name(columns.traits[i]) for i in self.model.traits]


@dataclass(frozen=True, eq=False)
class ClassifierSource:
    """Evidence as another classifier's probabilities. ``rows`` ties each fold's to a row of X."""

    classifier: Any
    prefit: bool
    rows: Int[np.ndarray, "n"]

    def proba(self, X: Any, classes: np.ndarray) -> Float[np.ndarray, "n N"]:
        proba = np.asarray(checks.probabilities(self.classifier.predict_proba(X)))
        order = class_numbers(classes, np.asarray(self.classifier.classes_))
        return proba if (order == np.arange(len(order))).all() else proba[:, order]


@dataclass(frozen=True, eq=False)
class Fit:
    classes: np.ndarray
    columns: Columns
    source: ModelSource | ClassifierSource
    folds: Evidence  # for each row, from a fit without it
    warnings: tuple[str, ...]


class Weighing(NamedTuple):
    """What turns log likelihoods into probabilities."""

    class_prior: Float[np.ndarray, "N"]
    temperature: float


def proba_of(
    values: Float[np.ndarray, "n N"], weighing: Weighing | None
) -> Float[np.ndarray, "n N"]:
    """With no ``weighing``, the evidence is probabilities already."""
    return values if weighing is None else models.class_proba(values, *weighing)


class Costs(NamedTuple):
    """The reward in use, and unless it is fixed, how it was chosen.

    With a ``regression``, a row's costs are the chosen ones times its fitted cost over ``unit``.
    """

    reward: Any
    choice: tuning.Choice | None = None
    regression: tuning.CostRegression | None = None
    unit: float = 1.0

    def scale(self, design: np.ndarray | None) -> Any:
        return 1.0 if self.regression is None else self.regression.cost(design) / self.unit

    def reward_at(self, design: np.ndarray | None) -> rewards.Reward:
        if self.regression is None:
            return self.reward
        a, b = (
            np.minimum(cost * self.scale(design), tuning.LARGEST_COST)
            for cost in (self.reward.a, self.reward.b)
        )
        return rewards.Composite(a, b, self.reward.blocks)


@dataclass(frozen=True, eq=False)
class Tuning:
    blocks: np.ndarray  # each class's block label
    weighing: Weighing | None
    class_weights: Float[np.ndarray, "N"]
    rule: tuning.Rule
    costs: Costs
    calibration: Evidence | None
    loo_proba: Float[np.ndarray, "n N"]
    warnings: tuple[str, ...]

    @property
    def block_numbers(self) -> Int[np.ndarray, "N"]:
        return pd.factorize(self.blocks)[0]


@dataclass(frozen=True, eq=False)
class Record:
    """All that a fitted estimator knows."""

    fit: Fit
    settings: Settings
    tuning: Tuning

    @property
    def warnings(self) -> list[str]:
        return [*self.fit.warnings, *self.tuning.warnings]

    @property
    def held_out(self) -> bool:
        """Whether the costs were chosen on rows that played no part in the fit."""
        prefit = isinstance(self.fit.source, ClassifierSource) and self.fit.source.prefit
        return prefit or self.tuning.calibration is not None

    def tuning_rows(self) -> Evidence:
        """The probabilities that chose the costs: of calibration rows if any, else of the folds."""
        held = self.tuning.calibration
        if held is None:
            return self.fit.folds._replace(values=self.tuning.loo_proba)
        return held._replace(values=proba_of(held.values, self.tuning.weighing))

    def decide(
        self, proba: Float[np.ndarray, "n N"], cost_design: np.ndarray | None
    ) -> Bool[np.ndarray, "n N"]:
        sets = np.asarray(rewards.best_sets(self.tuning.costs.reward_at(cost_design), proba))
        if not self.settings.allow_empty:
            empty = np.flatnonzero(~sets.any(axis=1))
            sets[empty, proba[empty].argmax(axis=1)] = True
        return sets
