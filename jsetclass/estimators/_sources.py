"""All that an estimator knows of where its evidence comes from: a model, or another classifier."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin

from jsetclass import _checks as checks, models
from jsetclass._frames import as_frame, as_numbers, cell, class_numbers
from jsetclass._groups import Groups
from jsetclass._progress import shown
from jsetclass._text.names import numbers_the_rows
from jsetclass.estimators._kept_rows import KeptRows, order_for, rows_to_keep
from jsetclass.estimators._types import Column, Data
from jsetclass.estimators.inputs import Columns, Inputs
from jsetclass.metrics._rates import FOLD_OVERLAP
from jsetclass.models._state import ModelState, Outliers
from jsetclass.models.outliers import Fences, fences_around

# Another classifier's probabilities, dressed as a fitted classifier so that they can be tuned.


class GivenProbabilities(ClassifierMixin, BaseEstimator):
    """A fitted classifier whose input is its output, for a ``SetClassifier`` that can be saved.

    Args:
        classes: the class of each column of probabilities, (N,).
        cross_validated: whether the rows to tune on were left out in turn, and not held out.

    Examples:
        >>> import jsetclass as jsc
        >>> given = GivenProbabilities(["reed", "marsh"])
        >>> clf = jsc.SetClassifier(given, cv="prefit", delta=0.2)
        >>> clf = clf.fit([[0.9, 0.1], [0.1, 0.9]] * 10, ["reed", "marsh"] * 10)
        >>> clf.predict_set_labels([[0.95, 0.05]])
        [('reed',)]
    """

    # Files round their numbers, so rows this close to 1 are rescaled.
    ROUNDING = 0.02

    def __init__(self, classes: Column, cross_validated: bool = False) -> None:
        self.classes = classes
        self.cross_validated = cross_validated

    @property
    def classes_(self) -> np.ndarray:
        """The same, as an array."""
        return np.asarray(self.classes)

    def predict_proba(self, X: Data) -> np.ndarray:
        """Check the probabilities.

        Args:
            X: a column for each class, (n, N). Each row sums to 1, within 0.02.

        Returns:
            The same, scaled to sum to 1.
        """
        frame = as_frame(X)
        proba = np.column_stack([as_numbers(frame.iloc[:, i]) for i in range(len(self.classes_))])
        if (bad := np.argwhere(~((proba >= 0) & (proba <= 1)))).size:
            row, column = bad[0]
            raise ValueError(
                f"{cell(frame.iloc[:, column], row)} is {proba[row, column]:g}; give a "
                "probability from 0 to 1"
            )
        total = proba.sum(axis=1, keepdims=True)
        if (off := np.flatnonzero(np.abs(total - 1) > self.ROUNDING + 1e-9)).size:
            raise ValueError(
                f"the probabilities in {frame.index.name or 'row'} {frame.index[off[0]]} sum to "
                f"{total[off[0], 0]:.4g}, but must sum to 1; give a column for every class"
            )
        return proba / total


# Outliers where no model can judge them: rows with a number far beyond every class.


def _numbers_in(X: Any, columns: Any) -> Float[np.ndarray, "n d"]:
    chosen = as_frame(X).iloc[:, columns]
    if not all(dtype.kind in "iuf" for dtype in chosen.dtypes):
        chosen = chosen.apply(pd.to_numeric, errors="coerce")
    values = chosen.to_numpy(float, na_value=np.nan)
    return np.where(np.isinf(values), np.nan, values)


class Ranges(NamedTuple):
    """The ``fences`` of some ``columns`` of X."""

    columns: Int[np.ndarray, "d"]
    fences: Fences

    @classmethod
    def of(cls, X: Any, y: Int[np.ndarray, "n"], groups: Groups, but: list[Any]) -> "Ranges | None":
        """Of all numeric columns ``but`` these and row numbers; ``None`` if X is no dense table."""
        is_table = hasattr(X, "columns") or len(getattr(X, "shape", np.shape(X[:1]))) == 2
        if sparse.issparse(X) or not is_table:
            return None
        columns = [
            position
            for position, (name, column) in enumerate(as_frame(X).items())
            if column.dtype.kind in "iuf" and name not in but and not numbers_the_rows(name, column)
        ]
        if not columns:
            return None
        return cls(np.array(columns), fences_around(_numbers_in(X, columns), y, groups))

    def p_values(self, X: Any) -> tuple[Float[np.ndarray, "n"], Int[np.ndarray, "n"]]:
        """Each row's outlier p-value, and the column of X in which it lies furthest out."""
        p, furthest = self.fences.p_values(_numbers_in(X, self.columns))
        return p, self.columns[furthest]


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
