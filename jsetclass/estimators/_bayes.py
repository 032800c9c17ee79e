"""The Bayesian estimator: a model for each class, leave-one-out, and tuned sets."""

import numbers
from collections.abc import Callable
from contextlib import closing
from typing import Any, cast

import numpy as np
from sklearn.utils import check_random_state

from jsetclass import models
from jsetclass._engine import float_type
from jsetclass.estimators._base import SetEstimator
from jsetclass.estimators._kept_rows import order_for, rows_to_keep, with_fold_learners
from jsetclass.estimators._out_of_fold import partition_of
from jsetclass.estimators._progress import Bars, announce
from jsetclass.estimators._records import Evidence, Fit, ModelSource, Weighing
from jsetclass.estimators._settings import DEFAULT_EPS, Settings
from jsetclass.estimators.diagnostics import (
    Identification,
    better_family_warnings,
    entry_error_warnings,
    fingerprints,
    fold_errors,
    fold_status,
    identify,
    limit_warnings,
    lone_group_warnings,
    new_errors,
    new_status,
    repeat_warnings,
    unlike_spread_warnings,
    unmeasured_trait_warnings,
)
from jsetclass.estimators.inputs import (
    Columns,
    Covariates,
    Takes,
    as_frame,
    as_labels,
    checked_groups,
    class_numbers,
    column_names,
    find_classes,
    readings_of,
)
from jsetclass.rewards import Reward


def _seed_from(random_state: Any) -> int:
    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31))


class BayesSetClassifier(SetEstimator):
    """Fit a Bayesian model to each class, and answer with the set of classes worth keeping.

    Every column of X that is no covariate is a trait. For the built-in families, a column of text,
    booleans or pandas categories is a categorical one.

    Args:
        blocks: class -> block. ``None`` puts all classes in one block. For a class tree,
            class -> its path, such as (genus, family).
        inference: ``"nuts"``; ``"exact"`` for the closed form (normal family, complete rows);
            ``"gibbs"``; or ``"auto"``, the closed form where there is one and else Gibbs.
        family: ``"normal"``, ``"student"``, your own NumPyro model of one class's rows, or
            ``"auto"``: an ensemble of simple densities, for classes of any shape. It
            samples nothing, whatever ``inference`` says.
        class_prior: ``"proportional"``, ``"flat"``, class -> number, or a list of the classes
            that can occur. A class with no share is in no set. The rates still weigh the rows by
            ``weights``; for the sets and rates of a population, give its shares to ``predict_set``.
        temperature: divides the log likelihoods; ``"auto"`` minimises the left-out log loss.
        eps: the ratio a / b of the cost of an extra class in the right block to one in a wrong
            block. For a class tree, one ratio to b for each level, the inner one first.
        criterion: ``"covered"`` and ``"block_covered"`` miss at most ``delta`` of rows;
            ``"exact"`` and ``"within_block"`` miss as few as they can.
        weights: ``"observation"``, ``"class"``, ``"rare"``, or class -> number.
        frequency: class -> how common it is, for ``weights="rare"``. By default a ``class_prior``
            given in numbers, or else the classes' shares of the rows.
        guarantee: ``None`` (the paper's rule), ``"marginal"`` or ``"per_class"``.
        confidence: the guarantee (marginal, unless you name one) holds for this share of
            calibration sets, and not only on average.
        allow_empty: if false, a row with an empty set gets its most probable class.
        keep_above: every class that is at least this probable is kept too, so that a close call
            names both classes. It only widens sets, and the reported rates include it.
        reward: a fixed reward from ``jsetclass.rewards``, in place of tuning. Of
            ``rewards.Adaptive(None)``, the mass is tuned.
        covariates: columns of X on which each class's mean depends. They are not traits. In a
            column of categories, the empty cells make a category of their own, ``"unknown"``.
        covariance_by: a column of X, such as age. Each class gets a mean and a covariance for each
            of its levels, which borrow from the other levels and classes where rows are few.
        cost_covariates, link: columns of X on which the costs depend, through ``"log"`` or
            ``"identity"``.
        resolution: trait -> the step that its values are rounded to. Each is then an interval, as
            are cells such as ``"<0.01"`` and ``pandas.Interval``, and ordered categories.
        detection_limit: trait -> what a cell ``"< LOD"`` lies below. By default, its least value.
        outlier_level: a row whose outlier p-value is below this for every class gets the empty set.
        prior: a ``jsetclass.models.Prior``, in place of the default.
        cv: a number of stratified folds, which keep groups whole, or a splitter that tests each row
            once. By default each row, or each group, is left out alone.
        loo: ``"importance"``, or ``"refit"`` for fresh draws in every fold, as in the paper.
        chains, draws, warmup: the sampler's settings; ``draws`` and ``warmup`` are for each chain.
        progress: on standard error, say if a fit will be long, and show bars after a few seconds.

    Attributes:
        classes_, blocks_: the sorted labels, and each one's block.
        model_: the fitted ``models.Model``, with ``prior``, ``health`` and ``draws()``.
        loo_proba_, loo_sets_, loo_status_: each fitted row's probabilities, set and numerical
            status.
        loo_proba_error_: the Monte Carlo standard error of ``loo_proba_``.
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
        eps: float | tuple[float, ...] = DEFAULT_EPS,
        criterion: str = "covered",
        delta: float = 0.05,
        weights: Any = "observation",
        frequency: Any = None,
        guarantee: str | None = None,
        confidence: float | None = None,
        allow_empty: bool = True,
        reward: Reward | None = None,
        covariates: Any = None,
        covariance_by: Any = None,
        cost_covariates: Any = None,
        link: str = "log",
        resolution: Any = None,
        detection_limit: Any = None,
        outlier_level: float | None = None,
        prior: models.Prior | None = None,
        loo: str = "importance",
        chains: int = 4,
        draws: int = 1000,
        warmup: int | None = None,
        progress: bool = True,
        random_state: Any = 0,
        cv: Any = None,
        keep_above: float | None = None,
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
        self.confidence = confidence
        self.allow_empty = allow_empty
        self.reward = reward
        self.covariates = covariates
        self.covariance_by = covariance_by
        self.cost_covariates = cost_covariates
        self.link = link
        self.resolution = resolution
        self.detection_limit = detection_limit
        self.outlier_level = outlier_level
        self.prior = prior
        self.loo = loo
        self.chains = chains
        self.draws = draws
        self.warmup = warmup
        self.progress = progress
        self.random_state = random_state
        self.cv = cv
        self.keep_above = keep_above

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = not models.why_no_gaps(self.family, self.inference)
        return tags

    def _columns_of(self, X: Any, why_no_bounds: str | None) -> Columns:
        """Every column that is no covariate is a trait."""
        names = column_names(X)
        frame = as_frame(X)
        of_means = Covariates.learn("covariates", self.covariates, frame)
        of_costs = Covariates.learn("cost_covariates", self.cost_covariates, frame)
        levels = Covariates.of_levels(self.covariance_by, frame)
        others = of_means.columns + of_costs.columns + levels.columns
        traits = [column for column in range(frame.shape[1]) if column not in others]
        if not traits:
            raise ValueError(
                "X has no column that is a trait; give at least one beside the covariates"
            )
        takes = Takes(
            why_no_bounds,
            hidden_scale=not why_no_bounds and self.family != "auto",
            categories=not callable(self.family),
            only_numbers=self.prior is not None,
        )
        readings = readings_of(frame, traits, self.resolution, self.detection_limit, takes)
        of_means = of_means.without(levels)  # each level has its own mean anyway
        return Columns(names, frame.shape[1], traits, of_means, of_costs, readings, levels)

    def _fit(self, X: Any, y: Any, groups: Any, settings: Settings) -> Fit:
        why_no_gaps = models.why_no_gaps(self.family, self.inference)
        why_no_bounds = models.why_no_bounds(self.family, self.inference)
        columns = self._columns_of(X, why_no_bounds)
        traits, covariates, bounds = inputs = columns.model_input(X, why_no_gaps, why_no_bounds)
        labels = as_labels(y, len(traits))
        classes = find_classes(labels)
        y = class_numbers(labels, classes)
        cost_design = columns.cost_design(X)
        settings.check_classes(classes, y)
        numbered, warnings = checked_groups(groups, len(y))
        order = order_for(self.family, inputs, y, numbered)
        fold = partition_of(self.cv, X, y, groups, order)
        groups = numbered
        if groups is not None:
            warnings += lone_group_warnings(groups, y, classes)
        seed = _seed_from(self.random_state)
        entry_errors: list[np.ndarray] = []
        with closing(Bars()) as bars:
            model, left_out = models.fit(
                traits,
                y,
                family=self.family,
                inference=self.inference,
                prior=self.prior,
                covariates=covariates,
                covariance_by=columns.level_column(inputs),
                n_levels=len(columns.levels),
                bounds=bounds,
                groups=groups,
                folds=fold,
                loo=self.loo,
                chains=self.chains,
                draws=self.draws,
                warmup=self.warmup,
                seed=seed,
                progress=bars if self.progress else None,
                on_forecast=announce if self.progress else None,
                on_entry_errors=entry_errors.append,
                categorical=columns.categorical,
            )
        names = classes.astype(str).tolist()
        in_32_bits = model.is_custom and float_type() == np.float32
        if model.health and (message := model.health.warning(names, in_32_bits, model.inference)):
            warnings.append(message)
        n_groups = None if groups is None else int(groups.max()) + 1
        warnings += limit_warnings(columns)
        for errors in entry_errors:
            warnings += entry_error_warnings(errors, model.family, columns, X, inputs)
        error = left_out.error if left_out.has_errors else None
        source = ModelSource(model, seed, n_groups, left_out.status, error)
        kept, reserve = rows_to_keep(model, inputs, y, order, settings.rows_needed)
        missing = source.missing(columns, inputs)
        level = columns.level_numbers(inputs)
        folds = Evidence(
            left_out.log_f,
            y,
            cost_design,
            groups,
            missing,
            kept,
            level=level,
            fold=fold,
            order=order,
            reserve=reserve,
        )
        folds = with_fold_learners(model, folds, settings.guarantee == "per_class")
        seen = fingerprints(traits, y)
        warnings += repeat_warnings(traits, y, seen, folds.left_out_together, classes)
        warnings += unmeasured_trait_warnings(model, columns, classes)
        warnings += unlike_spread_warnings(model, inputs, y, classes)
        warnings += better_family_warnings(model, inputs, folds, settings.temperature != 1)
        return Fit(classes, columns, source, folds, tuple(warnings), seen)

    def identify(
        self, values: Any = None, /, *, class_prior: Any = None, **named: Any
    ) -> Identification:
        """Answer one animal, with the reasons and what to measure next. Print the result.

        Give the traits that it has, and any covariates: as keywords, or in a mapping or a row of a
        data frame. The start of a name will do, if only one column has it. ``class_prior``
        gives the class shares or the species list of its site, as in ``predict_set``.
        """
        return identify(self.record_, dict({} if values is None else values) | named, class_prior)

    def predict_status(self, X: Any, *, class_prior: Any = None) -> np.ndarray:
        """How well each row's probabilities were computed. It is not about the identification:
        an outlier can be ``"trusted"``.

        ``"trusted"``: well determined. ``"closed form"``: too few draws, so repaired exactly.
        ``"doubtful"``: a probability may be off by 0.03 or more; more ``draws`` help.
        ``class_prior`` is as in ``predict_set``.
        """
        return new_status(self._evidence(X, class_prior))

    def predict_proba_error(self, X: Any, *, class_prior: Any = None) -> np.ndarray:
        """The Monte Carlo standard error of each entry of ``predict_proba``; 0 if it is exact.

        ``class_prior`` is as in ``predict_set``.
        """
        return new_errors(self._evidence(X, class_prior))

    def predict_outlier_p_values(self, X: Any) -> np.ndarray:
        """For each row and class, the chance that a new row of that class lies further out.

        With your own NumPyro model it is a share of 20,000 simulated rows, and has the standard
        error sqrt(p * (1 - p) / 20,000). Another release of JAX may simulate other rows.
        """
        return self.model_.outlier_p_values(*self._source.inputs(self.record_.fit.columns, X))

    @property
    def _source(self) -> ModelSource:
        return cast(ModelSource, self.record_.fit.source)

    @property
    def _weighing(self) -> Weighing:
        return cast(Weighing, self.record_.tuning.weighing)

    @property
    def model_(self) -> models.Model:
        return self._source.model

    @property
    def traits_(self) -> list[Any]:
        return self._source.traits(self.record_.fit.columns)

    @property
    def class_prior_(self) -> np.ndarray:
        return self._weighing.class_prior

    @property
    def temperature_(self) -> float:
        return self._weighing.temperature

    @property
    def loo_status_(self) -> np.ndarray:
        """As ``predict_status``, for the fitted rows. They can also be "smoothed" or "refitted"."""
        return np.asarray(fold_status(self.record_))

    @property
    def loo_proba_error_(self) -> np.ndarray:
        return fold_errors(self.record_)
