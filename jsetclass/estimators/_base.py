"""Tuning and sets, as both estimators do them.

A subclass turns rows into *evidence* (log likelihoods, or a classifier's probabilities) and
evidence into probabilities. Everything after that happens here, and never needs a new fit.
"""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import NotFittedError

from jsetclass import _checks as checks, metrics, tuning
from jsetclass.estimators._columns import Covariates, as_frame, column_names, in_fitted_order
from jsetclass.estimators._costs import Costs, Evidence, tune_costs
from jsetclass.estimators._labels import (
    as_labels,
    blocks_of,
    class_numbers,
    listed,
    numbers_by_class,
    set_names,
)
from jsetclass.estimators._summary import Tuned, empty_set_warning, summary_text
from jsetclass.metrics import WEIGHTINGS
from jsetclass.rewards import JointMultiLabel, Reward, best_sets
from jsetclass.tuning import COVERAGE, Rule, checked_rule


class Prediction(NamedTuple):
    proba: np.ndarray
    sets: np.ndarray
    extra: dict[str, np.ndarray]


class SetEstimator(ClassifierMixin, BaseEstimator):
    _tunable: ClassVar[tuple[str, ...]] = (
        "blocks", "eps", "criterion", "delta", "weights", "frequency", "guarantee", "allow_empty", "reward", "link",
    )  # fmt: skip

    blocks: Any
    eps: float
    criterion: str
    delta: float
    weights: Any
    frequency: Any
    guarantee: str | None
    allow_empty: bool
    reward: Reward | None
    cost_covariates: Any
    link: str

    classes_: np.ndarray
    _loo: Evidence
    _calibration: Evidence | None
    _fit_warnings: list[str]

    # What a subclass provides.

    def _evidence(self, X: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """For rows in fitted column order: the evidence (n, N), and the status of each entry if any."""
        raise NotImplementedError

    def _proba(self, evidence: np.ndarray) -> np.ndarray:
        return evidence

    def _fit(self, X: Any, y: Any, groups: Any) -> None:
        raise NotImplementedError

    def _prepare(self) -> None:
        """Settle whatever ``_proba`` needs."""

    def _annotate(
        self, X: Any, status: np.ndarray | None, proba: np.ndarray, sets: np.ndarray
    ) -> dict[str, Any]:
        """Further columns for ``predict_table``. It may empty sets, in place."""
        return {}

    def _swept_priors(self, priors: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
        raise NotImplementedError

    def _describe(self) -> list[tuple[str, str]]:
        """Lines about the model, for the summary."""
        raise NotImplementedError

    # Fitting and tuning.

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Fit, cross-validate and tune.

        Rows with the same value of ``groups`` are left out together.
        """
        before = dict(vars(self))
        try:
            self._rule()
            self._names = column_names(X)
            self.__dict__.pop("feature_names_in_", None)
            if self._names and all(isinstance(name, str) for name in self._names):
                self.feature_names_in_ = np.array(self._names, object)
            self._calibration = None
            self._fit_warnings = []
            self._fit(X, y, groups)
            self._tune()
        except BaseException:
            self._restore(before)
            raise
        return self._warn(self.warnings_)

    def retune(self, **settings: Any) -> Self:
        """Change tuning settings in place, with no new fitting or sampling."""
        self._require_fit()
        if fixed := [name for name in settings if name not in self._tunable]:
            raise ValueError(
                f"retune cannot change {listed(fixed)}; it takes {', '.join(self._tunable)}. "
                "For the rest use set_params and fit"
            )
        return self._tune_with(settings)

    def calibrate(self, X: Any, y: Any) -> Self:
        """Choose the costs again on held-out rows, which ``fit`` has not seen.

        With a ``guarantee``, coverage then holds exactly for new rows exchangeable with these.
        """
        X = self._checked(X)
        if self.reward is not None:
            raise ValueError(
                "a fixed reward has no costs to calibrate; call retune(reward=None) first"
            )
        evidence = self._evidence(X)[0]
        numbers = class_numbers(as_labels(y, len(evidence)), self.classes_)
        return self._tune_with({"_calibration": Evidence(evidence, numbers, self._cost_design(X))})

    def _tune_with(self, changes: dict[str, Any]) -> Self:
        before = dict(vars(self))
        try:
            self.__dict__.update(changes)
            self._tune()
        except BaseException:
            self._restore(before)
            raise
        return self._warn(self.warnings_[len(self._fit_warnings) :])

    def _restore(self, state: dict[str, Any]) -> None:
        self.__dict__.clear()
        self.__dict__.update(state)

    def _warn(self, messages: list[str]) -> Self:
        for message in messages:
            checks.warn(message)
        return self

    def _rule(self) -> Rule:
        rule = checked_rule(self.eps, self.criterion, self.delta, self.guarantee)
        checks.one_of("link", self.link, ("log", "identity"))
        if not isinstance(self.allow_empty, bool | np.bool_):
            raise ValueError(f"allow_empty is {self.allow_empty!r}; give True or False")
        by_row = self.cost_covariates is not None and np.size(self.cost_covariates) > 0
        if self.reward is not None:
            if not isinstance(self.reward, Reward) or isinstance(self.reward, JointMultiLabel):
                raise ValueError(
                    f"reward is {self.reward!r:.60}; give a single-class reward from "
                    "jsetclass.rewards"
                )
            if self.guarantee or by_row:
                raise ValueError(
                    "a fixed reward is not tuned, so it takes no guarantee or cost_covariates; "
                    "use reward=None"
                )
        if by_row and rule.criterion not in COVERAGE:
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
        return rule

    def _set_classes(self, classes: np.ndarray, y: np.ndarray) -> None:
        """Check all that depends on the classes now, before the slow part of a fit."""
        self.classes_ = classes
        self.blocks_ = blocks_of(self.blocks, classes)
        self._class_weights(self.weights, y)
        if self.reward is not None:
            self.reward._check(len(classes))

    def _learn_cost_covariates(self, X: Any) -> None:
        self._cost_columns = Covariates([], [])
        if self.cost_covariates is not None:
            self._cost_columns = Covariates.learn(
                "cost_covariates", self.cost_covariates, as_frame(X)
            )

    def _cost_design(self, X: Any) -> np.ndarray | None:
        return (
            self._cost_columns.encode(as_frame(X, self._names))
            if self._cost_columns.columns
            else None
        )

    def _frequency(self) -> Any:
        return self.frequency

    def _class_weights(self, weights: Any, y: np.ndarray) -> np.ndarray:
        if isinstance(weights, str):
            checks.one_of("weights (unless given by class)", weights, WEIGHTINGS)
        else:
            weights = numbers_by_class("weights", weights, self.classes_)
        frequency = self._frequency()
        frequency = (
            None if frequency is None else numbers_by_class("frequency", frequency, self.classes_)
        )
        return metrics.class_weights(weights, y, len(self.classes_), frequency)

    @property
    def _block_numbers(self) -> np.ndarray:
        return pd.factorize(self.blocks_)[0]

    def _tune(self) -> None:
        rule = self._rule()
        self._set_classes(self.classes_, self._loo.y)
        self._prepare()
        self.loo_proba_ = self._proba(self._loo.values)
        rows = self._tuning_rows()
        self.class_weights_ = self._class_weights(self.weights, rows.y)
        notes: list[str] = []
        if self.reward is None:
            loo = self._loo._replace(values=self.loo_proba_)
            weights = (self._class_weights(self.weights, loo.y), self.class_weights_)
            self._costs, notes = tune_costs(
                loo, rows, self._block_numbers, rule, weights, self.link, self.classes_
            )
        else:
            self._costs = Costs(self.reward, None, None, 1.0)
        self.reward_, self.choice_, self.cost_model_ = self._costs[:3]
        self._tuned_rule = rule
        self.warnings_ = self._fit_warnings + notes + empty_set_warning(self._tuned())

    def _tuning_rows(self) -> Evidence:
        """The probabilities on which the costs are chosen: calibration rows if any, else left-out rows."""
        if self._calibration is None:
            return self._loo._replace(values=self.loo_proba_)
        return self._calibration._replace(values=self._proba(self._calibration.values))

    def _tuned(self) -> Tuned:
        self._require_fit()
        proba, y, design = self._tuning_rows()
        return Tuned(
            proba=proba,
            y=y,
            sets=self._decide(proba, design),
            classes=self.classes_,
            blocks=self._block_numbers,
            block_names=pd.unique(self.blocks_),
            weights=self.class_weights_,
            rule=self._tuned_rule,
            costs=self._costs,
            held_out=self._held_out(),
        )

    def _held_out(self) -> bool:
        return self._calibration is not None

    # Prediction.

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "reward_")

    def _require_fit(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"this {type(self).__name__} is not fitted yet; call fit(X, y) first"
            )

    def _checked(self, X: Any) -> Any:
        self._require_fit()
        return in_fitted_order(X, self._names)

    def _decide(self, proba: np.ndarray, design: np.ndarray | None) -> np.ndarray:
        sets = best_sets(self._costs.reward_at(design), proba)
        if not self.allow_empty:
            empty = np.flatnonzero(~sets.any(axis=1))
            sets[empty, proba[empty].argmax(axis=1)] = True
        return sets

    def _predict(self, X: Any) -> Prediction:
        X = self._checked(X)
        evidence, status = self._evidence(X)
        proba = self._proba(evidence)
        sets = self._decide(proba, self._cost_design(X))
        return Prediction(proba, sets, self._annotate(X, status, proba, sets))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Class probabilities (n, N), in the order of ``classes_``."""
        return self._proba(self._evidence(self._checked(X))[0])

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def predict_set(self, X: Any) -> np.ndarray:
        """Each row's set as booleans (n, N), in the order of ``classes_``."""
        return self._predict(X).sets

    def predict_set_labels(self, X: Any) -> list[tuple[Any, ...]]:
        """Each row's set as a tuple of class labels."""
        return [tuple(self.classes_[members].tolist()) for members in self.predict_set(X)]

    def predict_table(self, X: Any) -> pd.DataFrame:
        """One row for each row of X: its set by name, the set's size, and the probabilities."""
        return self._table(self._predict(X), X.index if isinstance(X, pd.DataFrame) else None)

    def _table(self, prediction: Prediction, index: Any) -> pd.DataFrame:
        proba, sets, extra = prediction
        columns = {"set": set_names(sets, self.classes_), "set_size": sets.sum(axis=1)}
        columns["most_probable"] = self.classes_[proba.argmax(axis=1)]
        columns |= {f"p_{label}": p for label, p in zip(self.classes_, proba.T, strict=True)}
        return pd.DataFrame(columns | extra, index=index)

    def predict_b(self, X: Any) -> np.ndarray:
        """The cost b that each row and class meets, (n, N).

        It varies by row only with ``cost_covariates``.
        """
        X = self._checked(X)
        if self.choice_ is None:
            raise ValueError("a fixed reward has no tuned b; read its costs from reward_")
        b = self.choice_.b * self._costs.scale(self._cost_design(X))
        return np.broadcast_to(b, (np.shape(X)[0], len(self.classes_))).copy()

    def predict_p_values(self, X: Any) -> np.ndarray:
        """A conformal p-value for each row and class, (n, N); see ``tuning.p_values``."""
        X = self._checked(X)
        proba = self.predict_proba(X)
        known, y, design = self._tuning_rows()
        rule = self._tuned_rule
        return tuning.p_values(
            proba,
            known,
            y,
            self._block_numbers,
            rule.eps,
            rule.criterion if rule.criterion in COVERAGE else "covered",
            rule.guarantee or "marginal",
            scale=self._costs.scale(self._cost_design(X)),
            calibration_scale=np.ravel(self._costs.scale(design)),
        )

    # Looking at the fit.

    @property
    def loo_sets_(self) -> np.ndarray:
        """The sets (n, N) that the tuned costs give to ``loo_proba_``."""
        self._require_fit()
        return self._decide(self.loo_proba_, self._loo.cost_design)

    def loo_table(self) -> pd.DataFrame:
        """``predict_table`` for the fitted rows, each classified without itself, and its true class."""
        sets = self.loo_sets_
        table = self._table(Prediction(self.loo_proba_, sets, {}), None)
        table.insert(0, "true_class", self.classes_[self._loo.y])
        table.insert(3, "covered", sets[np.arange(len(sets)), self._loo.y])
        return table

    def sweep(
        self,
        priors: Mapping[str, Any] | None = None,
        weights: Mapping[str, Any] | None = None,
        eps: Iterable[float] = (0.5, 2.0),
        delta: float | None = None,
    ) -> pd.DataFrame:
        """The paper's Tables 3 and 4: b and its rate for every prior, weighting, eps and criterion.

        ``priors`` and ``weights`` map a name to anything that ``class_prior`` and ``weights``
        accept. By default they are the built-in choices, and the estimator's own.
        """
        self._require_fit()
        y = (self._calibration or self._loo).y
        delta = self._tuned_rule.delta if delta is None else delta
        settings = (
            self._swept_priors(priors),
            y,
            self._block_numbers,
            self._swept_weights(weights),
        )
        return pd.DataFrame(tuning.sweep(*settings, np.atleast_1d(np.array(eps)).tolist(), delta))

    def _swept_weights(self, weights: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
        y = (self._calibration or self._loo).y
        return {
            name: self._class_weights(kind, y)
            for name, kind in named(weights, WEIGHTINGS, self.weights).items()
        }

    def summary(self) -> str:
        """The chosen costs, the four rates, set sizes, the model's health and any warnings, as text."""
        self._require_fit()
        return summary_text(self._tuned(), self._describe(), self.warnings_)


def named(choices: Any, built_in: tuple[str, ...], own: Any) -> Mapping[str, Any]:
    """Choices to sweep by name: those asked for, or the built-in ones and the estimator's own."""
    if choices is None:
        return {name: name for name in built_in} | ({} if isinstance(own, str) else {"given": own})
    if isinstance(choices, Mapping):
        return choices
    choices = [choices] if isinstance(choices, str) else choices
    return {
        choice if isinstance(choice, str) else f"given {i + 1}": choice
        for i, choice in enumerate(choices)
    }
