"""The Bayesian estimator: a model for each class, leave-one-out, and tuned sets."""

import numbers
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from jsetclass import _checks as checks, models
from jsetclass.estimators._bars import Bars
from jsetclass.estimators._base import SetEstimator, named
from jsetclass.estimators._columns import Covariates, as_frame, as_numbers, cell
from jsetclass.estimators._costs import Evidence
from jsetclass.estimators._labels import (
    as_labels,
    class_numbers,
    find_classes,
    listed,
    numbers_by_class,
)
from jsetclass.models._model import STATUS, why_no_gaps
from jsetclass.rewards import Reward

CLASS_PRIORS = ("flat", "proportional")


class BayesSetClassifier(SetEstimator):
    """Fit a Bayesian model to each class, and answer with the set of classes worth keeping.

    Args:
        blocks: class -> block. ``None`` puts all classes in one block.
        inference: ``"nuts"``, or ``"exact"`` for the closed form (normal family, complete rows).
        family: ``"normal"``, ``"student"``, or your own NumPyro model of one class's rows.
        class_prior: ``"proportional"``, ``"flat"``, or class -> number.
        temperature: divides the log likelihoods; ``"auto"`` minimises the left-out log loss.
        eps: the ratio a / b of the cost of an extra class in the right block to one in a wrong
            block.
        criterion: ``"covered"`` and ``"block_covered"`` miss at most ``delta`` of rows;
            ``"exact"`` and ``"within_block"`` miss as few as they can.
        weights: ``"observation"``, ``"class"``, ``"rare"``, or class -> number.
        frequency: class -> how common it is, for ``weights="rare"``. By default a ``class_prior``
            given in numbers, or else the classes' shares of the rows.
        guarantee: ``None`` (the paper's rule), ``"marginal"`` or ``"per_class"``.
        allow_empty: if false, a row with an empty set gets its most probable class.
        reward: a fixed reward from ``jsetclass.rewards``, in place of tuning.
        covariates: columns of X on which each class's mean depends. They are not traits.
        cost_covariates, link: columns of X on which the costs depend, through ``"log"`` or
            ``"identity"``.
        outlier_level: a row whose outlier p-value is below this for every class gets the empty set.
        prior: a ``jsetclass.models.Prior``, in place of the default.
        loo: ``"importance"``, or ``"refit"`` for fresh draws in every fold, as in the paper.
        chains, draws, warmup: NUTS's settings; ``draws`` and ``warmup`` are for each chain.
        progress: show bars on standard error once a fit has taken a few seconds.

    Attributes:
        classes_, blocks_: the sorted labels, and each one's block.
        model_: the fitted ``models.Model``, with ``prior``, ``health`` and ``draws()``.
        loo_proba_, loo_sets_, loo_status_: each fitted row's probabilities, set and numerical
            status.
        reward_, choice_, cost_model_: the reward in use, how it was chosen, and its covariate
            model.
        class_prior_, class_weights_, temperature_, traits_, warnings_: as used.
    """

    _tunable = (*SetEstimator._tunable, "class_prior", "temperature", "outlier_level")

    def __init__(
        self,
        blocks: Any = None,
        *,
        inference: str = "nuts",
        family: str | Callable[..., Any] = "normal",
        class_prior: Any = "proportional",
        temperature: float | str = 1.0,
        eps: float = 0.5,
        criterion: str = "covered",
        delta: float = 0.05,
        weights: Any = "observation",
        frequency: Any = None,
        guarantee: str | None = None,
        allow_empty: bool = True,
        reward: Reward | None = None,
        covariates: Any = None,
        cost_covariates: Any = None,
        link: str = "log",
        outlier_level: float | None = None,
        prior: models.Prior | None = None,
        loo: str = "importance",
        chains: int = 4,
        draws: int = 1000,
        warmup: int | None = None,
        progress: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.blocks = blocks
        self.inference = inference
        self.family = family
        self.class_prior = class_prior
        self.temperature = temperature
        self.eps = eps
        self.criterion = criterion
        self.delta = delta
        self.weights = weights
        self.frequency = frequency
        self.guarantee = guarantee
        self.allow_empty = allow_empty
        self.reward = reward
        self.covariates = covariates
        self.cost_covariates = cost_covariates
        self.link = link
        self.outlier_level = outlier_level
        self.prior = prior
        self.loo = loo
        self.chains = chains
        self.draws = draws
        self.warmup = warmup
        self.progress = progress
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.inference != "exact" and not callable(self.family)
        return tags

    def _fit(self, X: Any, y: Any, groups: Any) -> None:
        frame = as_frame(X)
        self.n_features_in_ = frame.shape[1]
        self._mean_columns = Covariates.learn("covariates", self.covariates, frame)
        self._learn_cost_covariates(frame)
        others = self._mean_columns.columns + self._cost_columns.columns
        self._trait_columns = [column for column in range(frame.shape[1]) if column not in others]
        if not self._trait_columns:
            raise ValueError(
                "X has no column that is a trait; give at least one beside the covariates"
            )
        traits, covariates = self._split(
            frame, "custom" if callable(self.family) else "normal", self.inference
        )
        labels = as_labels(y, len(frame))
        classes = find_classes(labels)
        y = class_numbers(labels, classes)
        design = self._cost_design(frame)
        self._set_classes(classes, y)
        self._check_settings()
        if groups is not None:
            groups = pd.factorize(as_labels(groups, len(y), "groups"))[0]
            self._check_groups(groups, y)
        self._n_groups = None if groups is None else int(groups.max()) + 1
        seed = self.random_state
        self._seed = int(
            seed if isinstance(seed, numbers.Integral) else check_random_state(seed).randint(2**31)
        )
        with closing(Bars()) as bars:
            self.model_, (log_f, self._loo_status) = models.fit(
                traits,
                y,
                family=self.family,
                inference=self.inference,
                prior=self.prior,
                covariates=covariates,
                groups=groups,
                loo=self.loo,
                chains=self.chains,
                draws=self.draws,
                warmup=self.warmup,
                seed=self._seed,
                progress=bars if self.progress else None,
            )
        self._loo = Evidence(log_f, y, design)
        self.traits_ = [frame.columns[self._trait_columns[i]] for i in self.model_.traits]
        if self.model_.health and (
            message := self.model_.health.warning(classes.astype(str).tolist())
        ):
            self._fit_warnings.append(message)

    def _check_groups(self, groups: np.ndarray, y: np.ndarray) -> None:
        if not groups.any():
            raise ValueError(
                "groups has only one value, so nothing is left to fit on; give each animal its own"
            )
        alone = pd.Series(groups).groupby(y).nunique().to_numpy() == 1
        if alone.any():
            self._fit_warnings.append(
                f"the class {listed(self.classes_[alone])} has a single group, so when that is "
                "left out only the prior remains and its rates will look poor; add another "
                "group, or merge the class"
            )

    def _split(
        self, frame: pd.DataFrame, family: str, inference: str
    ) -> tuple[np.ndarray, np.ndarray | None]:
        traits = np.column_stack(
            [as_numbers(frame.iloc[:, column]) for column in self._trait_columns]
        )
        if (inference == "exact" or family == "custom") and np.isnan(traits).any():
            row, trait = np.argwhere(np.isnan(traits))[0]
            where = cell(frame.iloc[:, self._trait_columns[trait]], row)
            raise ValueError(f"{where} is empty (NaN). {why_no_gaps(family)}")
        return traits, self._mean_columns.encode(frame)

    def _arrays(self, X: Any) -> tuple[np.ndarray, np.ndarray | None]:
        frame = as_frame(X, self._names)
        if frame.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input; give the columns that it was fitted on"
            )
        return self._split(frame, self.model_.family, self.model_.inference)

    def _class_prior(self, choice: Any, y: np.ndarray) -> np.ndarray:
        if not isinstance(choice, str):
            return numbers_by_class("class_prior", choice, self.classes_)
        checks.one_of("class_prior (unless given by class)", choice, CLASS_PRIORS)
        counts = np.bincount(y) if choice == "proportional" else np.ones(len(self.classes_))
        return counts / counts.sum()

    def _frequency(self) -> Any:
        given_prior = None if isinstance(self.class_prior, str) else self.class_prior
        return given_prior if self.frequency is None else self.frequency

    def _set_classes(self, classes: np.ndarray, y: np.ndarray) -> None:
        self.classes_ = classes
        self.class_prior_ = self._class_prior(self.class_prior, y)
        super()._set_classes(classes, y)

    def _check_settings(self) -> None:
        if self.outlier_level is not None:
            checks.share("outlier_level", self.outlier_level)
        positive = (
            isinstance(self.temperature, numbers.Real) and 0 < float(self.temperature) < np.inf
        )
        if not positive and self.temperature != "auto":
            raise ValueError(
                f"temperature is {self.temperature!r}; give a positive number or 'auto'"
            )

    def _temperature(self, class_prior: np.ndarray) -> float:
        if self.temperature == "auto":
            return models.best_temperature(self._loo.values, self._loo.y, class_prior)
        return float(self.temperature)

    def _prepare(self) -> None:
        self._check_settings()
        self.temperature_ = self._temperature(self.class_prior_)

    def _evidence(self, X: Any) -> models.Likelihood:
        with closing(Bars()) as bars:
            return self.model_.log_likelihood(
                *self._arrays(X), progress=bars if self.progress else None
            )

    def _proba(self, evidence: np.ndarray) -> np.ndarray:
        return models.class_proba(evidence, self.class_prior_, self.temperature_)

    def _annotate(self, X: Any, status: Any, proba: np.ndarray, sets: np.ndarray) -> dict[str, Any]:
        extra = {"status": models.Likelihood(proba, status).row_status(proba)}
        if self.outlier_level is not None:
            extra["outlier_p"] = self.predict_outlier_p_values(X).max(axis=1)
            sets[extra["outlier_p"] < self.outlier_level] = False
        return extra

    def _swept_priors(self, priors: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
        log_f = (self._calibration or self._loo).values
        swept = {}
        for name, choice in named(priors, CLASS_PRIORS, self.class_prior).items():
            prior = self._class_prior(choice, self._loo.y)
            swept[name] = models.class_proba(log_f, prior, self._temperature(prior))
        return swept

    def predict_status(self, X: Any) -> np.ndarray:
        """How far each row's probabilities can be trusted numerically.

        ``"trusted"``: enough effective draws. ``"closed form"``: too few, so repaired exactly.
        ``"doubtful"``: too few, with no closed form; more ``draws`` may help.
        """
        likelihood = self._evidence(self._checked(X))
        return likelihood.row_status(self._proba(likelihood.log_f))

    def predict_outlier_p_values(self, X: Any) -> np.ndarray:
        """For each row and class, the chance that a new row of that class lies further out; (n, N)."""
        arrays = self._arrays(self._checked(X))
        return self.model_.outlier_p_values(*arrays)

    @property
    def loo_status_(self) -> np.ndarray:
        """As ``predict_status``, for the fitted rows; these can also be "smoothed" or "refitted"."""
        self._require_fit()
        return models.Likelihood(self._loo.values, self._loo_status).row_status(self.loo_proba_)

    def loo_table(self) -> pd.DataFrame:
        """``predict_table`` for the fitted rows, each classified without itself, and its true class."""
        return super().loo_table().assign(status=self.loo_status_)

    def _describe(self) -> list[tuple[str, str]]:
        model = self.model_
        health = self.model_.health
        text = f"{model.family} family, {len(self.traits_)} traits, {'NUTS' if health else 'closed form'}"
        if self.temperature_ != 1:
            text += f", temperature {self.temperature_:.3g}"
        text += (
            f"; leaving out each of {self._n_groups} groups"
            if self._n_groups
            else "; leaving out each row"
        )
        if self._n_groups:
            text += " (the intervals take rows as independent, so they are too narrow)"
        lines = [("Model", text)]
        names = self._names or list(range(self.n_features_in_))
        if dropped := [names[i] for i in self._trait_columns if names[i] not in self.traits_]:
            lines.append(
                ("Not used", f"{listed(dropped)}: constant, empty, or a copy of other columns")
            )
        if health:
            state = "check the warning" if health.poor().any() else "healthy"
            checked = f"R-hat <= {health.r_hat.max():.3f}, ESS >= {health.ess.min():,.0f}"
            lines.append(("Sampler", f"{state}: {checked}, {health.divergences.sum()} divergences"))
            counts = Counter(self.loo_status_)
            repairs = (
                ", ".join(f"{counts[how]} {how}" for how in STATUS[1:4] if counts[how]) or "none"
            )
            lines.append(("Repairs", f"{repairs}; {counts['doubtful']} rows stay doubtful"))
        if self.outlier_level is not None:
            effect = "on new rows this can add that much to the rates below"
            lines.append(
                (
                    "Strangers",
                    f"the set is empty below outlier p = {self.outlier_level:g}; {effect}",
                )
            )
        return lines
