"""Tuned sets on top of any scikit-learn classifier."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import StratifiedGroupKFold, check_cv
from sklearn.utils import _safe_indexing, get_tags, indexable
from sklearn.utils.parallel import Parallel, delayed

from jsetclass import _checks as checks
from jsetclass.estimators._base import SetEstimator
from jsetclass.estimators._columns import in_fitted_order
from jsetclass.estimators._costs import Evidence
from jsetclass.estimators._given import GivenProbabilities
from jsetclass.estimators._labels import as_labels, class_numbers, find_classes, listed
from jsetclass.rewards import Reward


def _fold_proba(
    estimator: Any, X: Any, labels: np.ndarray, classes: np.ndarray, train: Any, test: Any
) -> Any:
    """Probabilities for the test rows, with zeros for classes that the training rows lack."""
    proba = np.zeros((len(test), len(classes)))
    present = np.unique(class_numbers(labels[train], classes))
    if len(present) == 1:
        proba[:, present] = 1
    else:
        fitted = clone(estimator).fit(_safe_indexing(X, train), labels[train])
        proba[:, class_numbers(np.asarray(fitted.classes_), classes)] = fitted.predict_proba(
            _safe_indexing(X, test)
        )
    return proba, np.delete(np.arange(len(classes)), present)


class SetClassifier(SetEstimator):
    """The tuning and sets of ``BayesSetClassifier``, on any classifier with ``predict_proba``.

    Args:
        estimator: the classifier. It is cloned, cross-validated, and then fitted on all rows.
        cv: a number of stratified folds (grouped, if ``fit`` gets groups), any splitter, or
            ``"prefit"`` for a classifier that is fitted already: ``fit`` then only tunes, on rows
            that must be new to it. A ``FrozenEstimator`` is taken as prefit, and survives
            ``clone``.
        n_jobs: folds to fit in parallel.

    The other arguments are those of ``BayesSetClassifier``; ``cost_covariates`` stay in X.

    Attributes:
        estimator_: the fitted classifier.
        loo_proba_, loo_rows_: out-of-fold probabilities, and the row of X that each belongs to.
            A splitter that tests rows never or several times gives them that many entries.
    """

    def __init__(
        self,
        estimator: Any,
        blocks: Any = None,
        *,
        cv: Any = 5,
        eps: float = 0.5,
        criterion: str = "covered",
        delta: float = 0.05,
        weights: Any = "observation",
        frequency: Any = None,
        guarantee: str | None = None,
        allow_empty: bool = True,
        reward: Reward | None = None,
        cost_covariates: Any = None,
        link: str = "log",
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.blocks = blocks
        self.cv = cv
        self.eps = eps
        self.criterion = criterion
        self.delta = delta
        self.weights = weights
        self.frequency = frequency
        self.guarantee = guarantee
        self.allow_empty = allow_empty
        self.reward = reward
        self.cost_covariates = cost_covariates
        self.link = link
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if hasattr(self.estimator, "__sklearn_tags__"):
            inner = get_tags(self.estimator).input_tags
            tags.input_tags.sparse = inner.sparse
            tags.input_tags.allow_nan = inner.allow_nan
        return tags

    def _fit(self, X: Any, y: Any, groups: Any) -> None:
        if not hasattr(self.estimator, "predict_proba"):
            raise ValueError(
                f"{type(self.estimator).__name__} gives no probabilities (it has no "
                "predict_proba); wrap it in sklearn.calibration.CalibratedClassifierCV, or "
                "choose another classifier"
            )
        (X,) = indexable(X)
        n = X.shape[0] if hasattr(X, "shape") else len(X)
        if n == 0:
            raise ValueError("X has no rows; give at least one")
        labels = as_labels(y, n)
        self._prefit = (isinstance(self.cv, str) and self.cv == "prefit") or isinstance(
            self.estimator, FrozenEstimator
        )
        if self._prefit and not hasattr(self.estimator, "classes_"):
            raise ValueError(
                "cv='prefit' needs a fitted classifier; fit it first, and wrap it in "
                "sklearn.frozen.FrozenEstimator if it has to survive clone"
            )
        classes = np.asarray(self.estimator.classes_) if self._prefit else find_classes(labels)
        y = class_numbers(labels, classes)
        self._set_classes(classes, y)
        if self._prefit and hasattr(self.estimator, "feature_names_in_"):
            self._names = list(self.estimator.feature_names_in_)
            self.feature_names_in_ = np.array(self._names, object)
            X = in_fitted_order(X, self._names)
        self._learn_cost_covariates(X)
        if self._prefit:
            self.estimator_ = self.estimator
            self.loo_rows_ = np.arange(n)
            proba = self._evidence(X)[0]
        else:
            self.estimator_ = clone(self.estimator).fit(X, labels)
            proba = self._cross_validate(X, labels, groups)
        if hasattr(self.estimator_, "n_features_in_"):
            self.n_features_in_ = self.estimator_.n_features_in_
        design = self._cost_design(X)
        self._loo = Evidence(
            proba, y[self.loo_rows_], None if design is None else design[self.loo_rows_]
        )

    def _splits(
        self, X: Any, labels: np.ndarray, groups: Any
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        cv = self.cv
        if groups is not None:
            groups = as_labels(groups, len(labels), "groups")
            cv = StratifiedGroupKFold(cv or 5) if cv is None or isinstance(cv, Integral) else cv
        splitter = check_cv(cv, class_numbers(labels, self.classes_), classifier=True)
        rows = np.arange(len(labels))
        splits = [
            (rows[a], rows[b])
            for a, b in splitter.split(X, class_numbers(labels, self.classes_), groups)
        ]
        if groups is not None and any(
            set(groups[train]) & set(groups[test]) for train, test in splits
        ):
            raise ValueError(
                "cv puts rows of one group on both sides of a split; use a splitter that keeps "
                "groups whole, such as GroupKFold, or give cv as a number"
            )
        return splits

    def _cross_validate(self, X: Any, labels: np.ndarray, groups: Any) -> np.ndarray:
        splits = self._splits(X, labels, groups)
        jobs = (
            delayed(_fold_proba)(self.estimator, X, labels, self.classes_, *split)
            for split in splits
        )
        proba, absent = zip(*Parallel(self.n_jobs)(jobs), strict=True)
        if (lacking := np.unique(np.concatenate(absent))).size:
            self._fit_warnings.append(
                f"the class {listed(self.classes_[lacking])} is absent from the training rows of "
                "a fold, where it gets probability 0; add rows or groups of it, or use a "
                "stratified splitter"
            )
        tested = np.concatenate([test for _, test in splits])
        order = np.argsort(tested, kind="stable")
        self.loo_rows_ = tested[order]
        return checks.probabilities(np.concatenate(proba)[order])

    def _evidence(self, X: Any) -> tuple[np.ndarray, None]:
        proba = checks.probabilities(self.estimator_.predict_proba(X))
        order = class_numbers(self.classes_, np.asarray(self.estimator_.classes_))
        return proba if (order == np.arange(len(order))).all() else proba[:, order], None

    def _held_out(self) -> bool:
        return self._prefit or super()._held_out()

    def _swept_priors(self, priors: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
        if priors is not None:
            raise ValueError(
                "a SetClassifier's class prior is inside its classifier; leave priors out"
            )
        return {"classifier's own": self._tuning_rows().values}

    def _describe(self) -> list[tuple[str, str]]:
        if isinstance(self.estimator_, GivenProbabilities):
            return [("Model", "probabilities from another classifier, as given")]
        return [
            (
                "Model",
                f"{type(self.estimator_).__name__}, {'prefit' if self._prefit else 'out of fold'}",
            )
        ]
