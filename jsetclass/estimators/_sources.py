"""All that an estimator knows of where its evidence comes from: a model, or another classifier."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jsetclass import _checks as checks, models
from jsetclass._groups import Groups
from jsetclass._progress import shown
from jsetclass.estimators._given import GivenProbabilities
from jsetclass.estimators._kept_rows import KeptRows, order_for, rows_to_keep
from jsetclass.estimators._ranges import Ranges
from jsetclass.estimators.inputs import Columns, Inputs, class_numbers
from jsetclass.metrics._rates import FOLD_OVERLAP
from jsetclass.models._state import ModelState, Outliers


class Scores(NamedTuple):
    """The rows of X, and the evidence on each of them and each class. Only a model has the rest."""

    X: Any
    values: Float[np.ndarray, "n N"]
    likelihood: models.Likelihood | None = None
    inputs: Inputs | None = None


class Kept(NamedTuple):
    """Those fields of ``Evidence`` that serve to hide traits."""

    order: Int[np.ndarray, "n"] | None = None
    kept: KeptRows | None = None
    reserve: KeptRows | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """As it stands, it knows nothing of traits, and judges outliers by any ``ranges``."""

    ranges: Ranges | None = None
    # Whether the evidence is log likelihoods, which a class prior turns into probabilities.
    gives_likelihoods: ClassVar[bool] = False

    def scores(self, columns: Columns, classes: np.ndarray, X: Any, progress: bool) -> Scores:
        raise NotImplementedError

    def left_out(self, values: Float[np.ndarray, "n N"]) -> models.Likelihood | None:
        """The folds' evidence, with its Monte Carlo error."""
        return None

    def inputs(self, columns: Columns, X: Any) -> Inputs | None:
        return None

    def keep(self, rows: Scores, y: Int[np.ndarray, "n"], groups: Groups, needed: int) -> Kept:
        return Kept()

    def overlap(self, n: int) -> float:
        """How many of n left-out rows are worth one held-out row."""
        return 1.0

    def taking_any_rows(self) -> "Source":
        return self

    @property
    def traits(self) -> Sequence[int] | np.ndarray:
        """Those in use, by their position among the traits."""
        return ()

    @property
    def is_held_out(self) -> bool:
        """Whether the rows of the folds played no part in the fit."""
        return False

    def outliers(self, columns: Columns, rows: Scores, level: float, among: Any) -> Outliers | None:
        """The rows unlike every class that they are ``among``; ``None`` if there is no test."""
        if not self.ranges:
            return None
        p, furthest = self.ranges.p_values(columns.frame(rows.X))
        return Outliers(p < level, furthest[p < level])

    def outlier_p(self, columns: Columns, rows: Scores, among: Any) -> np.ndarray | None:
        """Each row's largest p-value of the classes that it is ``among``."""
        return self.ranges.p_values(columns.frame(rows.X))[0] if self.ranges else None

    def to_blame(self, columns: Columns, rows: Scores, found: Outliers, level: float) -> list[Any]:
        """The names of the few columns that most make these rows outliers."""
        return list(map(columns.name, pd.Series(found.oddest).value_counts().index[:3]))


@dataclass(frozen=True, eq=False)
class ClassifierSource(Source):
    """Another classifier's probabilities. ``rows`` ties each fold's to a row of X."""

    classifier: Any
    prefit: bool
    rows: Int[np.ndarray, "n"]

    def proba(self, X: Any, classes: np.ndarray) -> Float[np.ndarray, "n N"]:
        proba = np.asarray(checks.probabilities(self.classifier.predict_proba(X)))
        order = class_numbers(classes, np.asarray(self.classifier.classes_))
        return proba if (order == np.arange(len(order))).all() else proba[:, order]

    def scores(self, columns: Columns, classes: np.ndarray, X: Any, progress: bool) -> Scores:
        return Scores(X, self.proba(columns.ordered(X), classes))

    @property
    def is_held_out(self) -> bool:
        given = isinstance(self.classifier, GivenProbabilities)
        return self.prefit and not (given and self.classifier.cross_validated)


@dataclass(frozen=True, eq=False)
class ModelSource(Source):
    """The log likelihoods of a Bayesian model.

    ``status``, ``error`` and ``repaired`` are those of its folds' ``Likelihood``. Exact ones have
    no error, and an unknown error is NaN. With ``prior_by_fold``, no fold's prior, of the classes
    or of their parameters, has seen its rows. Any ``ranges`` judge outliers in place of the model.
    """

    model: ModelState
    seed: int
    n_groups: int | None
    status: Int[np.ndarray, "n N"]
    error: Float[np.ndarray, "n N"] | None
    repaired: bool
    prior_by_fold: bool = True
    gives_likelihoods: ClassVar[bool] = True

    def inputs(self, columns: Columns, X: Any) -> Inputs:
        return columns.model_input(X, self.model.why_no_gaps, self.model.why_no_bounds)

    def likelihood(self, rows: Inputs, progress: bool = False) -> models.Likelihood:
        with shown(progress) as bars:
            return self.model.log_likelihood(*rows, bars)

    def scores(self, columns: Columns, classes: np.ndarray, X: Any, progress: bool) -> Scores:
        inputs = self.inputs(columns, X)
        found = self.likelihood(inputs, progress)
        return Scores(X, found.log_f, found, inputs)

    def left_out(self, values: Float[np.ndarray, "n N"]) -> models.Likelihood:
        return models.Likelihood(values, self.status, self.error, self.repaired)

    def keep(self, rows: Scores, y: Int[np.ndarray, "n"], groups: Groups, needed: int) -> Kept:
        assert rows.inputs
        order = order_for(self.model.family, rows.inputs, y, groups)
        return Kept(order, *rows_to_keep(self.model, rows.inputs, y, order, needed))

    def overlap(self, n: int) -> float:
        # With more traits than rows, left-out scores err together and so understate their spread.
        return FOLD_OVERLAP if self.prior_by_fold and len(self.model.measured) > n else 1.0

    def taking_any_rows(self) -> "ModelSource":
        """``inference="exact"`` refuses missing and censored values, though it can answer them."""
        if self.model.asked != "exact":
            return self
        return replace(self, model=replace(self.model, asked="auto"))

    @property
    def traits(self) -> np.ndarray:
        return self.model.traits

    def missing(self, columns: Columns, rows: Inputs) -> Bool[np.ndarray, "n used"] | None:
        """For the costs, an interval counts as missing if no fitted row had one in that trait."""
        missing = np.isnan(rows.traits)
        if rows.bounds:
            usual = [columns.reading(position).has_bounds for position in columns.traits or ()]
            missing |= rows.bounds.cells & ~np.array(usual)
        missing = missing[:, self.traits]
        return missing if missing.any() else None

    def outliers(self, columns: Columns, rows: Scores, level: float, among: Any) -> Outliers | None:
        if self.ranges or not rows.inputs:
            return super().outliers(columns, rows, level, among)
        found, oddest = self.model.outliers(*rows.inputs, level=level, among=among)
        return Outliers(found, np.array(columns.traits)[oddest])

    def outlier_p(self, columns: Columns, rows: Scores, among: Any) -> np.ndarray | None:
        if self.ranges or not rows.inputs:
            return super().outlier_p(columns, rows, among)
        return np.max(self.model.outlier_p_values(*rows.inputs) * among, axis=1)

    def to_blame(self, columns: Columns, rows: Scores, found: Outliers, level: float) -> list[Any]:
        if self.ranges or not rows.inputs:
            return super().to_blame(columns, rows, found, level)
        traits = self.model.traits_to_blame(*rows.inputs.take(found.found), level=level)
        return list(map(columns.trait_name, traits))
