"""The methods and attributes that both estimators have.

A subclass makes a ``Fit``. Everything else is a function of the ``Record``, which is swapped in
only once it is complete, so a call that fails leaves the estimator as it was.
"""

import html
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self, Unpack

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_html_repr

from jsetclass import _checks as checks, metrics, tuning
from jsetclass._arrays import ArrayLike
from jsetclass._checks import listed
from jsetclass._class_trees import branch_names
from jsetclass._engine import near
from jsetclass._frames import as_labels, by_column, checked_groups, class_numbers
from jsetclass.estimators._mending import Mending
from jsetclass.estimators._populations import Populations, shares_among, with_rates_for
from jsetclass.estimators._prediction import (
    NewRows,
    costs_for,
    evidence_for,
    missing_for_costs,
    outlier_p_values,
    p_values,
    predict,
)
from jsetclass.estimators._records import Evidence, Fit, Record
from jsetclass.estimators._settings import Settings
from jsetclass.estimators._sweep import sweep
from jsetclass.estimators._tune import tune
from jsetclass.estimators._types import ClassPrior, ClassWeights, Column, Data, Tunable
from jsetclass.estimators.diagnostics import (
    Outcome,
    brief_html,
    brief_text,
    facts,
    fingerprints,
    fold_status,
    outcome_of,
    prediction_table,
    set_table,
    summary_text,
    warn_if_doubtful,
    warn_of_outliers,
    were_fitted,
    with_set_warnings,
)
from jsetclass.estimators.inputs import Spelling
from jsetclass.rewards import Reward
from jsetclass.storage._pickling import PickledAsDocument, blank


class SetEstimator(PickledAsDocument, ClassifierMixin, BaseEstimator):
    _schema = "_estimator"
    _tunable: ClassVar[tuple[str, ...]] = (
        *("blocks", "eps", "criterion", "delta", "weights", "frequency"),
        *("guarantee", "confidence", "allow_empty", "keep_above", "reward", "link"),
        *("class_delta", "outlier_level"),
    )

    cost_covariates: Any
    cv: Any
    mend: Any

    def _fit(self, X: Any, y: Any, groups: Any, settings: Settings, mending: Mending) -> Fit:
        raise NotImplementedError

    # Fitting and tuning.

    def fit(self, X: Data, y: Column, groups: Column | None = None) -> Self:
        """Fit the model, cross-validate it, and choose the costs.

        Args:
            X: the labelled rows (n, d): an array, or a table of pandas, Polars or Arrow. NaN is a
                missing value. At prediction a table's columns are matched by name, and extra ones
                are passed over.
            y: each row's class label, (n,).
            groups: a label for each row (n,), such as the animal that it was measured on. The rows
                of one group are left out together, so the rates are those for a new animal. By
                default they are looked for, as ``mend`` says.

        Returns:
            The estimator itself.
        """
        return self._fit_by(self._fit, X, y, groups)

    def _fit_by(self, fit: Callable[..., Fit], X: Any, y: Any, groups: Any) -> Self:
        settings = settings_of(self)
        settings.checked_rule(
            self.cost_covariates is not None and np.size(self.cost_covariates) > 0
        )
        mending = Mending(self.mend)
        with near(X):
            fitted = fit(X, y, groups, settings, mending)
            fitted = fitted.with_notes(
                notes=tuple(mending.notes), warnings=(*mending.warnings, *fitted.warnings)
            )
            self._record = with_set_warnings(tune(fitted, settings, None))
        return self._warn(self.warnings_)

    def _fold_count(self) -> int | None:
        """How many groups ``cv`` needs; ``None`` if it is a splitter, which may take none."""
        if self.cv is None:
            return 2
        return int(self.cv) if isinstance(self.cv, numbers.Integral) else None

    def retune(self, **settings: Unpack[Tunable]) -> Self:
        """Change tuning settings in place, with no new fitting or sampling.

        Args:
            **settings: any of ``blocks``, ``eps``, ``criterion``, ``delta``, ``weights``,
                ``frequency``, ``guarantee``, ``confidence``, ``class_delta``, ``allow_empty``,
                ``keep_above``, ``outlier_level``, ``reward`` and ``link``. A
                ``BayesSetClassifier`` also takes ``class_prior`` and ``temperature``.

        Returns:
            The estimator itself.
        """
        self._record = with_set_warnings(self._tuned(settings_of(self), settings))
        self.__dict__.update(settings)
        return self._warn(record_of(self).tuning.warnings)

    def _tuned(self, settings: Settings, changes: Tunable) -> Record:
        record = record_of(self)
        if fixed := [name for name in changes if name not in self._tunable]:
            raise ValueError(
                f"retune cannot change {listed(fixed)}; it takes {', '.join(self._tunable)}. "
                "For the rest use set_params and fit"
            )
        return tune(record.fit, replace(settings, **changes), record.tuning.calibration)

    def calibrate(self, X: Data, y: Column, groups: Column | None = None) -> Self:
        """Choose the costs again on held-out rows, which ``fit`` has not seen.

        Unless ``guarantee`` is ``None``, coverage then holds exactly for new rows that are
        exchangeable with these, outliers aside.

        Args:
            X: the rows (n, d), with the columns seen in ``fit``.
            y: each row's class label, (n,).
            groups: a label for each row, (n,). The rows of one group count for less, and the
                guarantee is then approximate.

        Returns:
            The estimator itself.
        """
        record = replace(record_of(self), settings=settings_of(self))
        if record.settings.fixed_reward is not None:
            raise ValueError(
                "a fixed reward has no costs to calibrate; call retune(reward=None) first"
            )
        fit = record.fit
        rows = self._evidence(X)
        _, values, _, inputs = rows.scores
        y = class_numbers(as_labels(y, len(values)), fit.classes)
        groups, warnings = checked_groups(groups, len(y))
        order, kept, reserve = fit.source.keep(rows.scores, y, groups, record.settings.rows_needed)
        offered = fingerprints(inputs.traits if inputs else fit.columns.ordered(X), y)
        held = Evidence(
            values,
            y,
            fit.columns.cost_design(X),
            groups,
            rows.missing,
            kept,
            fitted=were_fitted(offered, fit.fingerprints),
            level=inputs and fit.columns.level_numbers(inputs),
            order=order,
            reserve=reserve,
            outlier_p=outlier_p_values(record, rows),
        )
        self._record = with_set_warnings(tune(fit, record.settings, held))
        return self._warn([*warnings, *record_of(self).tuning.warnings])

    def _evidence(self, X: Any, class_prior: Any = None) -> NewRows:
        with near(X):
            rows = evidence_for(record_of(self), X, getattr(self, "progress", False), class_prior)
        warn_if_doubtful(rows)
        return rows

    def _warn(self, messages: Iterable[str]) -> Self:
        for message in messages:
            checks.warn(message)
        return self

    # Prediction.

    def predict_proba(self, X: Data, *, class_prior: ClassPrior | None = None) -> np.ndarray:
        """The probability of each class.

        Args:
            X: the rows (n, d), with the columns seen in ``fit``.
            class_prior: the rows' population, as in ``predict_set``.

        Returns:
            Probabilities (n, N), in the order of ``classes_``.
        """
        return self._evidence(X, class_prior).proba()

    def predict(self, X: Data, *, class_prior: ClassPrior | None = None) -> np.ndarray:
        """One forced guess for each row.

        Args:
            X: the rows (n, d), with the columns seen in ``fit``.
            class_prior: the rows' population, as in ``predict_set``.

        Returns:
            The label of the most probable class, (n,).
        """
        best = self.predict_proba(X, class_prior=class_prior).argmax(axis=1)
        return self.classes_[best]

    def predict_set(self, X: Data, *, class_prior: ClassPrior | None = None) -> np.ndarray:
        """The set of classes worth keeping, for each row.

        Args:
            X: the rows (n, d), with the columns seen in ``fit``.
            class_prior: the population that the rows come from, if it is not the fitted one. The
                probabilities follow it, and b is chosen again to miss at most ``delta`` of that
                population. A class that it does not name is in no set. It may be a mapping from
                class to share; a species list, as a list or set of classes; ``"flat"``; or
                ``"estimate"``, for the ``class_shares`` of X. For shares by row, give an array (n,
                N) or a frame with a column for each class; or a list or Series with a mapping or
                species list for each row. A frame or Series is matched to X by its index. Booleans
                in place of shares are a species list. Up to 100 different priors in one call each
                get their own b. With more, one b covers them on average, and a row's set can depend
                on the other rows.

        Returns:
            Booleans (n, N), in the order of ``classes_``. An outlier's set is empty.
        """
        rows = self._evidence(X, class_prior)
        found = predict(record_of(self), rows)
        warn_of_outliers(record_of(self), rows, found.outliers)
        return found.sets

    def predict_set_labels(
        self, X: Data, *, class_prior: ClassPrior | None = None
    ) -> list[tuple[Any, ...]]:
        """The sets of ``predict_set``, by name.

        Args:
            X: the rows (n, d), with the columns seen in ``fit``.
            class_prior: the rows' population, as in ``predict_set``.

        Returns:
            A tuple of class labels for each row.
        """
        sets = self.predict_set(X, class_prior=class_prior)
        return [tuple(self.classes_[members].tolist()) for members in sets]

    def branch_names(self, sets: ArrayLike) -> np.ndarray:
        """Name the block or branch of a class tree that each set fills.

        Args:
            sets: booleans (n, N), as ``predict_set`` gives them.

        Returns:
            A name for each set, (n,). A set that fills none gets ``None``, and so does a set of one
            class.
        """
        sets = np.asarray(sets)
        if sets.dtype != bool or sets.shape[1:] != self.classes_.shape:
            raise ValueError("sets must be booleans with one column a class, as predict_set gives")
        return branch_names(sets, record_of(self).tuning.branches)

    def predict_table(self, X: Data, *, class_prior: ClassPrior | None = None) -> pd.DataFrame:
        """The sets and probabilities, as a table to read or to save.

        Args:
            X: the rows (n, d), with the columns seen in ``fit``.
            class_prior: the rows' population, as in ``predict_set``.

        Returns:
            A frame with a row for each row of X: its ``set``, ``set_size``, ``most_probable`` class
            and each probability; its ``outlier_p``; whether it is a ``stranger``, unlike every
            class; and such an outlier's ``odd_trait``. A ``BayesSetClassifier`` adds the ``status``
            of ``predict_status``, and the number of ``traits_used``. A class tree adds the
            ``branch`` that the set fills.
        """
        rows = self._evidence(X, class_prior)
        return prediction_table(record_of(self), rows, predict(record_of(self), rows))

    def predict_b(self, X: Data, *, class_prior: ClassPrior | None = None) -> np.ndarray:
        """The cost b that each row and class meets.

        It varies by class with the floor, class weights or a guarantee by class. It varies by row
        only with ``cost_covariates``, where a row lacks traits, or with a ``class_prior`` by row.

        Args:
            X: the rows (n, d), with the columns seen in ``fit``.
            class_prior: the rows' population, as in ``predict_set``.

        Returns:
            Costs (n, N). For adaptive sets they hold 1 / c.
        """
        record = record_of(self)
        columns = record.fit.columns
        X = columns.ordered(X)
        n = np.shape(X)[0]
        if (choice := record.tuning.costs.choice) is None:
            raise ValueError("a fixed reward has no tuned b; read its costs from reward_")
        missing = missing_for_costs(
            record.fit, record.fit.source.taking_any_rows().inputs(columns, X)
        )
        populations = Populations.of(record, None, n)
        if class_prior is not None:
            populations = self._evidence(X, class_prior).populations
        b = costs_for(populations, X, missing)
        return np.broadcast_to(choice.b if b is None else b, (n, len(self.classes_))).copy()

    def predict_p_values(self, X: Data, *, class_prior: ClassPrior | None = None) -> np.ndarray:
        """A conformal p-value for each row and class, as in ``tuning.p_values``.

        The classes with p > delta are those that the guarantee keeps. ``class_delta``,
        ``keep_above``, ``allow_empty`` and ``cost_covariates`` may add to them, and an outlier has
        none.

        Args:
            X: the rows (n, d), with the columns seen in ``fit``.
            class_prior: the rows' population, as in ``predict_set``.

        Returns:
            The p-values, (n, N). A class that ``class_prior`` rules out gets 0.
        """
        rows = self._evidence(X, class_prior)
        return p_values(rows.populations.record, rows)

    def class_shares(self, X: Data, groups: Column | None = None) -> pd.DataFrame:
        """Estimate how common each class is in the population that unlabelled rows come from.

        Counting the predicted classes would be biased wherever classes are confused. This corrects
        for the confusion that the tuning rows show, so it needs the new rows of each class to be
        like the fitted ones, and none to be of an unknown class.

        It starts from EM on the probabilities (Saerens, Latinne & Decaestecker 2002). Under that
        prior it finds the mixture of the classes' left-out probabilities that matches the sample's
        mean. A share is the mean of bootstrap draws of that mixture, and is never quite 0.

        Args:
            X: the rows (n, d), with the columns seen in ``fit``.
            groups: a label for each row, (n,). The rows of one group count as one in the intervals.

        Returns:
            A frame by class, with its ``share`` and the ``low`` and ``high`` ends of a 95%
            interval. That counts the chance in both this sample and the tuning rows. It is wider
            than it need be where classes overlap much and have few rows.
        """
        record = record_of(self)
        rows = self._evidence(X)
        groups, warnings = checked_groups(groups, len(rows.scores.values))
        self._warn(warnings)
        found = shares_among(record, rows.scores.values, rows.missing, groups)
        return pd.DataFrame(np.transpose(found), self.classes_, ["share", "low", "high"])

    # Looking at the fit.

    def outcome(self, **settings: Unpack[Tunable]) -> Outcome:
        """The rows that b was chosen on, with their sets: those of ``calibrate``, or of ``fit``.

        Args:
            **settings: as in ``retune``, to see what it would give. The estimator stays as it is.

        Returns:
            The rows, as arrays. Those of a class that the prior rules out are not among them.

        Examples:
            >>> import jsetclass as jsc
            >>> X, y, blocks = jsc.datasets.load_penguins()
            >>> clf = jsc.BayesSetClassifier(blocks, inference="exact").fit(X, y)
            >>> bool(clf.outcome(delta=0.01).sets.sum() > clf.outcome().sets.sum())
            True
        """
        record = record_of(self)
        return outcome_of(self._tuned(record.settings, settings) if settings else record)

    def as_read(self, X: Data) -> pd.DataFrame:
        """Show how the estimator reads a table.

        Args:
            X: the rows (n, d), with the columns seen in ``fit``.

        Returns:
            A frame with the fitted columns, in their order. A model's traits are floats, with a
            ``pandas.Interval`` for a censored cell; or pandas categories, which may be ordered.
        """
        return record_of(self).fit.columns.as_read(X)

    def rates(self, *, class_prior: ClassPrior | None = None) -> pd.DataFrame:
        """The four non-reward rates, as the tuning rows show them.

        Args:
            class_prior: one population, as in ``predict_set``. The rates are then those of the sets
                that it gives, among rows with those class shares.

        Returns:
            A frame by criterion, with its ``rate`` and the ``low`` and ``high`` ends of a 95%
            interval. The line ``"covered"`` is the share of sets that miss the true class. Where
            most classes have a single row, no rate can be estimated, and all are NaN.
        """
        record = record_of(self)
        if class_prior is not None:
            record = with_rates_for(record, class_prior)
        outcome = outcome_of(record)
        rate, low, high, _ = outcome.rates()
        if not outcome.has_rates:
            rate, low, high = np.full(4, np.nan), np.zeros(4), np.ones(4)
        return pd.DataFrame({"rate": rate, "low": low, "high": high}, index=list(metrics.CRITERIA))

    def loo_table(self) -> pd.DataFrame:
        """What each fitted row got when it was left out.

        Returns:
            A frame with a row for each: its ``true_class``, its ``set``, whether that ``covered``
            it, and its probabilities.
        """
        fit = record_of(self).fit
        sets = self.loo_sets_
        table = set_table(self.loo_proba_, sets, fold_status(record_of(self)), fit.classes)
        table.insert(0, "true_class", fit.classes[fit.folds.y])
        table.insert(3, "covered", sets[np.arange(len(sets)), fit.folds.y])
        if record_of(self).tuning.tree:
            table["branch"] = self.branch_names(sets)
        return table

    def sweep(
        self,
        priors: Mapping[str, ClassPrior] | None = None,
        weights: Mapping[str, ClassWeights] | None = None,
        eps: Iterable[float | Sequence[float]] = (0.5, 2.0),
        delta: float | None = None,
    ) -> pd.DataFrame:
        """The paper's Tables 3 and 4: b and its rate for every prior, weighting, eps and criterion.

        It follows the paper's rules, with no guarantee and nothing that widens or empties a set.

        Args:
            priors: class priors by name. By default they are the built-in ones, and the estimator's
                own.
            weights: weightings by name, with the same default.
            eps: the ratios a / b to try. On a class tree, each is a ratio for every level, or for
                the inner one alone.
            delta: the share of rows that the coverage criteria may miss. By default it is the
                estimator's.

        Returns:
            A frame with the columns of ``tuning.SweepRow``. A minimised ``non_reward`` is too low
            for new rows, so ``cross_fitted`` gives the rate with b chosen on other rows.
        """
        return sweep(record_of(self), priors, weights, eps, delta)

    def summary(self, *, brief: bool = False) -> str:
        """Describe the fit.

        Args:
            brief: whether to give only a few plain sentences, and the warnings.

        Returns:
            The costs, the four rates, set sizes, the model's health and any warnings, as text.
        """
        return (brief_text if brief else summary_text)(record_of(self))

    def _repr_html_(self) -> str:
        """For a notebook: scikit-learn's diagram of the settings, and then the rates."""
        is_drawn = get_config()["display"] == "diagram"
        settings = (
            estimator_html_repr(self) if is_drawn else f"<pre>{html.escape(repr(self))}</pre>"
        )
        return settings + (brief_html(record_of(self)) if self.__sklearn_is_fitted__() else "")

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    # Views of the record.

    def __sklearn_is_fitted__(self) -> bool:
        return "_record" in vars(self)

    def __copy__(self) -> Self:
        """The record is never changed, so copies share it."""
        twin = blank(type(self))
        vars(twin).update(vars(self))
        return twin

    @property
    def classes_(self) -> np.ndarray:
        """The sorted class labels, (N,)."""
        return record_of(self).fit.classes

    @property
    def blocks_(self) -> np.ndarray:
        """Each class's block, (N,)."""
        return record_of(self).tuning.blocks

    @property
    def class_weights_(self) -> np.ndarray:
        """How much each class counts in a rate, (N,)."""
        return record_of(self).tuning.class_weights

    @property
    def reward_(self) -> Reward:
        """The reward in use, with its chosen costs."""
        return record_of(self).tuning.costs.reward

    @property
    def choice_(self) -> tuning.Choice | None:
        """The chosen costs, and the rate of the sets; ``None`` for a fixed reward.

        They are by class only with a guarantee by class. If the floor or the weights lower
        some classes' costs, these are the others'; ``reward_`` and ``predict_b`` have them all.
        """
        tuned = record_of(self).tuning
        choice = tuned.costs.choice
        if choice is None or not np.ndim(choice.b) or tuned.rule.is_by_class:
            return choice
        c = int(np.argmax(choice.b))
        plateau = (float(choice.plateau[0][c]), float(choice.plateau[1][c]))
        return choice._replace(a=float(choice.a[c]), b=float(choice.b[c]), plateau=plateau)

    @property
    def cost_model_(self) -> tuning.CostRegression | None:
        """How the costs depend on ``cost_covariates``; ``None`` without any."""
        return record_of(self).tuning.costs.regression

    @property
    def warnings_(self) -> list[str]:
        """What the fit and the tuning have warned of."""
        return record_of(self).warnings

    @property
    def notes_(self) -> list[str]:
        """What the fit has mended in its rows."""
        return list(record_of(self).fit.notes)

    @property
    def remarks_(self) -> list[str]:
        """What a model from an earlier release would gain from a new fit."""
        return list(record_of(self).fit.remarks.values())

    @property
    def facts_(self) -> list[tuple[str, str]]:
        """The summary's lines on the model, its costs and its set sizes: headings and texts."""
        return facts(record_of(self), self.outcome())

    @property
    def columns_(self) -> pd.DataFrame:
        """A line for each column of X, by name or by position.

        Its ``role`` is ``"trait"``, ``"covariate"`` or ``"left out"``. It may have a list of
        ``categories``, which may be ``ordered``. So many fitted cells were ``intervals``.
        """
        return record_of(self).fit.columns.described()

    @property
    def reading_(self) -> dict[str, Any]:
        """How the fitted table's file was read, as ``io.read_table`` takes it for ``usual``.

        It can be set after ``fit``, as the command line does, and is saved with the estimator.
        """
        fit = record_of(self).fit
        units = (fit.columns.spelling or Spelling()).units or {}
        return (fit.read_with or {}) | {"units": {fit.columns.name(i): units[i] for i in units}}

    @reading_.setter
    def reading_(self, reading: Mapping[str, Any]) -> None:
        record, flags = record_of(self), dict(reading)
        columns = record.fit.columns
        units = by_column(flags.pop("units", {}).items(), names := columns.labels)
        units = {names.index(name): unit for name, unit in units.items()}
        spelling = (columns.spelling or Spelling())._replace(units=units or None)
        columns = replace(columns, spelling=spelling)
        fit = record.fit.with_notes(read_with=flags or None, columns=columns)
        self._record = replace(record, fit=fit)

    @property
    def loo_y_(self) -> np.ndarray:
        """The class of each row of ``loo_proba_``, as a position in ``classes_``, (n,)."""
        return record_of(self).fit.folds.y

    @property
    def loo_proba_(self) -> np.ndarray:
        """The probabilities (n, N) that each fitted row got when it was left out."""
        return record_of(self).tuning.loo_proba

    @property
    def loo_sets_(self) -> np.ndarray:
        """The sets (n, N) that the fitted rows got when they were left out."""
        return record_of(self).fold_sets()

    @property
    def n_features_in_(self) -> int:
        """The number of columns of X."""
        count = record_of(self).fit.columns.count
        if count is None:
            raise AttributeError("n_features_in_ is unknown, since the classifier does not give it")
        return count

    @property
    def feature_names_in_(self) -> np.ndarray:
        """Their names, if X had names in text."""
        names = record_of(self).fit.columns.names
        if not names or not all(isinstance(name, str) for name in names):
            raise AttributeError("feature_names_in_ needs a fit on columns that are named by text")
        return np.array(names, object)


def settings_of(estimator: SetEstimator) -> Settings:
    """As they stand now. They act at the next ``fit``, ``retune`` or ``calibrate``."""
    return Settings(**{name: getattr(estimator, name) for name in estimator._tunable})


def record_of(estimator: SetEstimator) -> Record:
    if not estimator.__sklearn_is_fitted__():
        raise NotFittedError(
            f"this {type(estimator).__name__} is not fitted yet; call fit(X, y) first"
        )
    return estimator._record


def with_record(estimator: SetEstimator, record: Record) -> Any:
    """The estimator itself, which takes on fitted state that was made elsewhere."""
    estimator._record = record
    return estimator
