"""The Bayesian estimator: a model for each class, leave-one-out, and tuned sets."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, Self, cast

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_random_state

from jsetclass import models
from jsetclass._checks import listed
from jsetclass._choices import Criterion, FamilyName, Guarantee, Inference, LeaveOut, NumPyroModel
from jsetclass._frames import (
    as_frame,
    as_labels,
    checked_groups,
    class_numbers,
    column_names,
    find_classes,
)
from jsetclass._progress import shown
from jsetclass.estimators._base import SetEstimator, record_of
from jsetclass.estimators._kept_rows import order_for, rows_to_keep
from jsetclass.estimators._mending import LabelledFrame, Mending
from jsetclass.estimators._out_of_fold import partition_of
from jsetclass.estimators._progress import announce
from jsetclass.estimators._records import Evidence, Fit, Weighing
from jsetclass.estimators._settings import OUTLIER_LEVEL, Settings
from jsetclass.estimators._sources import ModelSource, Ranges
from jsetclass.estimators._types import (
    ByClass,
    ByTrait,
    ClassBlocks,
    ClassPrior,
    ClassWeights,
    ColumnNames,
    Data,
    Mend,
)
from jsetclass.estimators.diagnostics import (
    Identification,
    copies_in,
    entry_error_warnings,
    entry_errors_in,
    error_without,
    fingerprints,
    fold_errors,
    fold_status,
    identify,
    kept_table,
    limit_warnings,
    lone_group_warnings,
    new_errors,
    new_status,
    repeat_warnings,
    taking_any_rows,
    unlike_spread_warnings,
    unmeasured_trait_warnings,
)
from jsetclass.estimators.inputs import Columns, Covariates, Takes, readings_of, with_numbers_read
from jsetclass.models._model_view import state_of
from jsetclass.models._request import why_no_bounds, why_no_gaps
from jsetclass.rewards import Reward
from jsetclass.tuning._rule import BY_CLASS

# A user's own model that takes a larger share of its rows for outliers does not hold in its tails.
MOST_OUTLIERS = 0.003


def _seed_from(random_state: Any) -> int:
    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31))


def _fails_in_the_tails(outlier_p: np.ndarray, mending: Mending) -> bool:
    """Of a user's own model, by its fitted rows."""
    count = np.sum(outlier_p < OUTLIER_LEVEL)
    if fails := bool(count > 2 + MOST_OUTLIERS * len(outlier_p)):
        mending.note(
            f"your model takes {count:,} of its own rows for outliers, so new rows are judged by "
            "each trait's range instead"
        )
    return fails


class BayesSetClassifier(SetEstimator):
    """Fit a Bayesian model to each class, and answer with the set of classes worth keeping.

    Every column of X that is no covariate is a trait. For the built-in families, a column of text,
    booleans or pandas categories is a categorical trait. Beside a ``prior`` of your own, booleans
    and numbered categories stay numbers. Text such as ``"15,26"`` or ``"64.5 mm"`` is a number.

    The defaults are meant to be safe. ``jsetclass.PAPER`` holds the settings of the paper.

    Args:
        blocks: a mapping from each class to its block, such as from species to genus. ``None`` puts
            all classes in one block. For a class tree, map each class to its path, such as (genus,
            family); or give a frame indexed by class, or an array (N, H).
        inference: ``"nuts"``, which is the default; ``"exact"`` for the closed form of the normal
            family on complete rows; ``"gibbs"``; or ``"auto"``, which takes the closed form where
            there is one, and otherwise Gibbs. After an exact fit, ``set_params(inference="auto")``
            lets new rows have missing and censored values.
        family: the shape of each class: ``"normal"``, ``"student"``, or your own NumPyro model of
            one class's rows. ``"auto"`` is an ensemble of simple models for classes of any shape.
            It samples nothing, whatever ``inference`` says. ``None`` is ``"auto"``, unless you give
            ``inference``, ``prior``, ``covariance_by``, ``loo``, ``chains``, ``draws`` or
            ``warmup``. It is then ``"normal"``.
        joint: whether your NumPyro model is of all classes at once, so that they can share
            parameters. It is then called as ``model(x, y)`` or ``model(x, y, covariates)``, where y
            holds positions in ``classes_``.
        class_prior: ``"proportional"`` to the fitted rows, ``"flat"``, a number for each class, or
            a list of the classes that can occur. A class with no share is in no set. The rates
            still weigh the rows by ``weights``; for the sets and rates of a population, give its
            shares to ``predict_set``.
        temperature: what divides the log likelihoods. A value over 1 makes the probabilities less
            sure, and ``"auto"`` minimises the left-out log loss.
        eps: the ratio a / b of the cost of an extra class from the right block to that of a class
            from a wrong one. A class tree takes one ratio to b for each level, the inner one first.
        criterion: what b is chosen for. Under ``"covered"`` at most ``delta`` of the sets may lack
            the true class, and under ``"block_covered"`` the true block. ``"exact"`` makes as many
            sets as possible the true class alone, and ``"within_block"`` the true class with
            nothing from another block.
        delta: the share of rows that the sets may miss, from 0 to 1; the alpha of conformal
            prediction. At 0.05 the aim is that 95% of the sets hold the true class. A smaller value
            gives larger sets.
        weights: how much the rows count in a rate. ``"observation"`` counts every row alike, and
            ``"class"`` every class. ``"rare"`` is proportional to 1 / ``frequency``. Or give a
            number for each class.
        frequency: how common each class is, for ``weights="rare"``. By default it is a
            ``class_prior`` given in numbers, or else the classes' shares of the rows.
        guarantee: ``"marginal"`` and ``"per_class"`` are the conformal rules for b, for all rows
            together or for each class; ``"clustered"`` lets classes with few rows share a b.
            They are exact after ``calibrate``, and approximate on
            left-out rows. ``None`` is the paper's rule, which covers too little where rows are few.
            ``"auto"`` is ``"marginal"``, under any ``weights``. Like the next ``"auto"`` settings,
            it applies where b is tuned for coverage, and not to a fixed reward or a minimised rate.
        confidence: the share of calibration sets for which the guarantee must hold, such as 0.9. By
            default it holds on average. With no ``guarantee`` this implies ``"marginal"``.
        class_delta: the floor: the share of its rows that any one class may miss. A class gets the
            lesser of the common b and its own conformal b at this level, and classes with too few
            rows for that share one. ``"auto"`` is 3 delta, and ``None`` is no floor.
        allow_empty: if false, as ``"auto"`` is, a row with an empty set gets its most probable
            class.
        keep_above: every class that is at least this probable is kept too, so that a close call
            names both classes. ``"auto"`` is 0.15.
        reward: a fixed reward from ``jsetclass.rewards``, in place of tuning. Of
            ``rewards.Adaptive(None)``, the mass is tuned.
        covariates: columns of X on which each class's mean depends. A number must be known in every
            row. In a column of categories, the empty cells make a category of their own,
            ``"unknown"``, and a new row's category must have been seen in fitting.
        covariance_by: a column of X, such as age. Each class gets a mean and a covariance for each
            of its levels, which borrow from the other levels and classes where rows are few. A
            level needs no rows if a pandas ``Categorical`` declares it. If you pass ``prior``,
            every level uses it, and the levels share no information.
        cost_covariates: columns of X on which the costs depend, so that coverage is near 1 - delta
            at each of their values, or above it where rows are easy. A guarantee stays overall or
            by class.
        link: the link function of that dependence.
        resolution: the step that each trait is rounded to. Its values then count as intervals, as
            do cells such as ``"<0.01"``, a ``pandas.Interval``, and ordered categories.
        detection_limit: for each trait, what a cell ``"< LOD"`` lies below. By default it is the
            trait's least value.
        outlier_level: a row whose outlier p-value is below this for every class gets the empty set,
            whatever ``allow_empty`` says, and the reported rates count it as missed. If your own
            model takes many of its rows for outliers, each trait's range is the test instead.
        mend: whether to act on faults in the fitted rows, as ``notes_`` then says; or the kinds to
            act on. ``"replicates"`` takes groups from an index or a column that names animals, or
            from exact copies. ``"entry_errors"`` counts a value far beyond every class as missing.
            ``"row_numbers"`` leaves out a column that numbers the rows. ``"unknowns"`` refuses
            zeros and labels that could mean "not known".
        prior: the prior of the classes' parameters. By default it is estimated from all classes.
        cv: a number of stratified folds, which keep groups whole, or a splitter that tests each row
            once and trains on all the others. By default each row, or each group, is left out
            alone, but ``family="auto"`` takes ten or twenty folds.
        loo: ``"importance"``, the default, takes each fold out of one set of draws. ``"refit"``
            draws afresh for every fold, as the paper does, and is far slower.
        chains: how many chains the sampler runs for each class. The default is 4.
        draws: the draws of each chain. More of them lower the Monte Carlo error. By default a
            class has 1,024 in all, and more if its chains or its probabilities need them.
        warmup: each chain's steps before its draws. The default depends on the family and sampler.
        progress: whether to say beforehand that a fit will be long, through the logger
            ``jsetclass``, and to show bars on standard error.
        random_state: the same seed gives the same result on the same machine.

    Examples:
        >>> import jsetclass as jsc
        >>> X, y, blocks = jsc.datasets.load_penguins()
        >>> clf = jsc.BayesSetClassifier(blocks, delta=0.05).fit(X, y)
        >>> clf.predict_set_labels(X[:1])
        [('Adelie_male',)]
        >>> bool(clf.rates().loc["covered", "rate"] <= 0.05)
        True
        >>> clf.retune(delta=0.01).predict_set(X).shape
        (333, 6)
    """

    _tunable = (*SetEstimator._tunable, "class_prior", "temperature")

    def __init__(
        self,
        blocks: ClassBlocks | None = None,
        *,
        inference: Inference | None = None,
        family: FamilyName | NumPyroModel | None = None,
        class_prior: ClassPrior = "proportional",
        temperature: float | Literal["auto"] = 1.0,
        eps: float | tuple[float, ...] = 0.5,
        criterion: Criterion = "covered",
        delta: float = 0.05,
        weights: ClassWeights = "observation",
        frequency: ByClass | None = None,
        guarantee: Guarantee | Literal["auto"] | None = "auto",
        confidence: float | None = None,
        allow_empty: bool | Literal["auto"] = "auto",
        reward: Reward | None = None,
        covariates: ColumnNames | None = None,
        covariance_by: str | int | None = None,
        cost_covariates: ColumnNames | None = None,
        link: Literal["log", "identity"] = "log",
        resolution: ByTrait | None = None,
        detection_limit: ByTrait | None = None,
        outlier_level: float | None = OUTLIER_LEVEL,
        prior: models.Prior | None = None,
        loo: LeaveOut | None = None,
        chains: int | None = None,
        draws: int | None = None,
        warmup: int | None = None,
        progress: bool = True,
        random_state: int | np.random.RandomState | None = 0,
        cv: int | BaseCrossValidator | None = None,
        keep_above: float | Literal["auto"] | None = "auto",
        class_delta: float | Literal["auto"] | None = "auto",
        mend: Mend = True,
        joint: bool = False,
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
        self.class_delta = class_delta
        self.mend = mend
        self.joint = joint

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = not (callable(self.family) or why_no_gaps(*self._method()))
        return tags

    def set_params(self, **params: Any) -> Self:
        """A fitted closed form takes missing and censored values once ``inference`` allows them."""
        super().set_params(**params)
        if self.__sklearn_is_fitted__() and params.get("inference") not in (None, "exact"):
            self._record = taking_any_rows(self._record)
        return self

    def _method(self) -> tuple[Any, Inference]:
        """The family and the inference. A setting of the normal family's asks for that family."""
        of_sampler = (self.inference, self.loo, self.chains, self.draws, self.warmup)
        is_asked = any(x is not None for x in (*of_sampler, self.prior, self.covariance_by))
        family = ("normal" if is_asked else "auto") if self.family is None else self.family
        return family, "nuts" if self.inference is None else self.inference

    def _columns_of(self, X: Any, mending: Mending) -> Columns:
        """Every column that is no covariate is a trait, unless it only names rows or animals."""
        family, inference = self._method()
        names = column_names(X)
        frame = as_frame(X)
        levels = Covariates.of_levels(self.covariance_by, frame)
        no_numbers = [*levels.columns, *frame.columns.get_indexer(mending.no_traits)]
        may_be_numbers = [i for i in range(frame.shape[1]) if i not in no_numbers]
        frame, spelling, read = with_numbers_read(frame, may_be_numbers, None)
        if read:
            mending.note(
                f"the column {listed(frame.columns[read])} holds numbers as text, and is read as "
                "numbers; for categories, give it astype('category')"
            )
        of_means = Covariates.learn("covariates", self.covariates, frame)
        of_costs = Covariates.learn("cost_covariates", self.cost_covariates, frame)
        others = of_means.columns + of_costs.columns + levels.columns
        traits = [column for column in range(frame.shape[1]) if column not in others]
        if not traits:
            raise ValueError(
                "X has no column that is a trait; give at least one beside the covariates"
            )
        # A prior or a model of the user's is written for all the columns.
        if self.prior is None and not callable(family):
            traits = mending.leave_out_row_numbers(frame, traits)
        no_bounds = why_no_bounds(family, inference)
        takes = Takes(
            no_bounds,
            hidden_scale=not no_bounds and family != "auto",
            categories=not callable(family),
            only_numbers=self.prior is not None,
        )
        readings = readings_of(frame, traits, self.resolution, self.detection_limit, takes)
        of_means = of_means.without(levels)  # each level has its own mean anyway
        return Columns(
            names, frame.shape[1], traits, of_means, of_costs, readings, levels, spelling
        )

    def _fit(self, X: Any, y: Any, groups: Any, settings: Settings, mending: Mending) -> Fit:
        family, inference = self._method()
        frame = as_frame(X)
        labels = as_labels(y, len(frame))
        if groups is None and column_names(X):
            groups = mending.groups_in(frame, labels, self._fold_count())
        columns = self._columns_of(X, mending)
        no_gaps = why_no_gaps(family, inference)
        inputs = columns.model_input(X, no_gaps, why_no_bounds(family, inference))
        classes = find_classes(labels)
        mending.refuse_unknown_labels(classes)
        y = class_numbers(labels, classes)
        cost_design = columns.cost_design(X)
        settings.check_classes(classes, y)
        as_given, seen = inputs, fingerprints(inputs.traits, y)
        if groups is None:
            groups = mending.groups_of_copies(as_given.traits, y, seen, classes, self._fold_count())
        numbered, warnings = checked_groups(groups, len(y))
        if numbered is not None:
            warnings += lone_group_warnings(numbered, y, classes)
        set_aside = None
        if not callable(family):
            inputs, set_aside = mending.without_entry_errors(
                LabelledFrame(X, columns, inputs, y), numbered, family == "student", not no_gaps
            )
        traits, covariates, bounds = inputs
        order = order_for(family, inputs, y, numbered)
        fold = partition_of(self.cv, X, y, groups, order)
        groups = numbered
        seed = _seed_from(self.random_state)
        entry_errors: list[np.ndarray] = []
        outlier_p: list[np.ndarray] = []
        with shown(bool(self.progress)) as bars:
            fitted, left_out = models.fit(
                traits,
                y,
                family=family,
                inference=inference,
                prior=self.prior,
                covariates=covariates,
                covariance_by=columns.level_column(inputs),
                n_levels=len(columns.levels),
                bounds=bounds,
                groups=groups,
                folds=fold,
                loo="importance" if self.loo is None else self.loo,
                chains=4 if self.chains is None else self.chains,
                draws=self.draws,
                warmup=self.warmup,
                seed=seed,
                progress=bars,
                on_forecast=announce if self.progress else None,
                on_entry_errors=entry_errors.append,
                categorical=columns.categorical,
                on_outlier_p_values=outlier_p.append,
                joint=self.joint,
            )
        model, names = state_of(fitted), classes.astype(str).tolist()
        if model.health and (message := model.health.warning(names, inference=model.inference)):
            warnings.append(message)
        n_groups = None if groups is None else int(groups.max()) + 1
        warnings += limit_warnings(columns)
        for errors in entry_errors:
            warnings += entry_error_warnings(errors, model.family, columns, X, inputs)
        error = left_out.error if left_out.has_errors else None
        if set_aside and len(slipped := set_aside.rows[~set_aside.is_placeholder]):
            # New rows have such slips as often, and then get no name. The rates count that.
            outlier_p[0][slipped] = model.outlier_p_values(*as_given.take(slipped)).max(axis=1)
        ranges = None
        if model.is_custom and _fails_in_the_tails(outlier_p[0], mending):
            ranges = Ranges.of(columns.frame(X), y, groups, but=[*columns.categories()])
            outlier_p[0] = ranges.p_values(columns.frame(X))[0] if ranges else outlier_p[0]
        repaired = bool(np.all(left_out.repaired))
        source = ModelSource(model, seed, n_groups, left_out.status, error, repaired, ranges=ranges)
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
            outlier_p=outlier_p[0],
        )
        folds = folds.with_learners(model, settings.guarantee in BY_CLASS)
        warnings += repeat_warnings(
            copies_in(as_given.traits, y, seen, folds.left_out_together, classes)
        )
        warnings += unmeasured_trait_warnings(model, columns, classes)
        warnings += unlike_spread_warnings(model, inputs, y, classes)
        return Fit(classes, columns, source, folds, tuple(warnings), seen, entry_errors=set_aside)

    def identify(
        self,
        values: Mapping[Any, object] | pd.Series | None = None,
        /,
        *,
        class_prior: ClassPrior | None = None,
        **named: object,
    ) -> Identification:
        """Answer one animal, with the reasons and what to measure next.

        Args:
            values: the traits that it has, and any covariates: a mapping, or a row of a data frame.
                The start of a name will do, if only one column has it.
            class_prior: the class shares or the species list of its site, as in ``predict_set``.
            **named: the same values, as keywords.

        Returns:
            The answer, which prints in plain words.

        Examples:
            >>> import jsetclass as jsc
            >>> X, y, blocks = jsc.datasets.load_penguins()
            >>> clf = jsc.BayesSetClassifier().fit(X, y.map(blocks))
            >>> clf.identify(bill_length=37, flipper=190).set
            ('Adelie',)
        """
        return identify(
            record_of(self), dict({} if values is None else values) | named, class_prior
        )

    def predict_status(self, X: Data, *, class_prior: ClassPrior | None = None) -> np.ndarray:
        """How well each row's probabilities were computed.

        It speaks of the Monte Carlo error, and not of the identification: an outlier can be
        trusted.

        Args:
            X: the rows (n, d), with the columns seen in ``fit``.
            class_prior: the rows' population, as in ``predict_set``.

        Returns:
            A word for each row, (n,). ``"trusted"`` is exact or well determined. ``"closed form"``
            had too few effective draws, so the exact value is used. ``"doubtful"`` has a
            probability that may be off by 0.03 or more; more ``draws`` help.
        """
        return new_status(self._evidence(X, class_prior))

    def predict_proba_error(self, X: Data, *, class_prior: ClassPrior | None = None) -> np.ndarray:
        """The Monte Carlo error of ``predict_proba``.

        For the automatic family it says how much another split into folds would change. That is
        measured on a table of up to 500 rows. On a larger one it is an upper bound, often five
        times too large. None is stated if the folds are those of ``cv`` or of ``loo="refit"``.

        Args:
            X: the rows (n, d), with the columns seen in ``fit``.
            class_prior: the rows' population, as in ``predict_set``.

        Returns:
            The standard error of each probability, (n, N). It is 0 where that is exact.
        """
        return new_errors(self._evidence(X, class_prior))

    def predict_outlier_p_values(self, X: Data) -> np.ndarray:
        """For each row and class, the chance that a new row of that class lies further out.

        With your own NumPyro model it is the posterior predictive p-value, which holds only if the
        model does. That is a share of 20,000 simulated rows, and has the standard error sqrt(p (1 -
        p) / 20,000). Another release of JAX may simulate other rows.

        Args:
            X: the rows (n, d), with the columns seen in ``fit``.

        Returns:
            The p-values, (n, N).
        """
        return self._source.model.outlier_p_values(
            *self._source.inputs(record_of(self).fit.columns, X)
        )

    def entry_errors(self, X: Data | None = None) -> pd.DataFrame:
        """The fitted values that were set aside, and any others that lie far from their class.

        Args:
            X: the rows that were fitted, (n, d). By default only ``kept_rows_`` are searched, and
                a model that keeps none searches none.

        Returns:
            A frame with each one's ``trait`` and ``value``, by the position of its row.
        """
        return entry_errors_in(record_of(self), X)

    def error_without(self, traits: Sequence[Hashable]) -> float:
        """How often a forced guess would be wrong if these traits were not measured.

        It is a quick trial on ``kept_rows_``, each left out, with any missing values filled.

        Args:
            traits: some of ``traits_``. Give none for the figure to compare with.

        Returns:
            The share of those rows whose most probable class is not their own.
        """
        return error_without(record_of(self), [traits] if isinstance(traits, str) else list(traits))

    @property
    def _source(self) -> ModelSource:
        return record_of(self).fit.model_source

    @property
    def _weighing(self) -> Weighing:
        return cast(Weighing, record_of(self).tuning.weighing)

    @property
    def model_(self) -> models.Model:
        """The fitted model, with its ``prior``, ``health`` and ``draws()``."""
        return models.Model(self._source.model)

    @property
    def traits_(self) -> list[Any]:
        """The traits in use. Constant ones, and copies of others, are dropped."""
        return record_of(self).fit.traits

    @property
    def kept_rows_(self) -> pd.DataFrame | None:
        """The fitted rows that the estimator keeps, and saves, by their positions; or ``None``."""
        return kept_table(record_of(self))

    @property
    def seed_(self) -> int:
        """The ``random_state`` that repeats the fit."""
        return self._source.seed

    @property
    def class_prior_(self) -> np.ndarray:
        """The class prior in use, as shares (N,)."""
        return self._weighing.class_prior

    @property
    def temperature_(self) -> float:
        """The temperature in use."""
        return self._weighing.temperature

    @property
    def loo_status_(self) -> np.ndarray:
        """As ``predict_status``, for the fitted rows. They can also be "smoothed" or "refitted"."""
        return np.asarray(fold_status(record_of(self)))

    @property
    def loo_proba_error_(self) -> np.ndarray:
        """The Monte Carlo standard error of ``loo_proba_``, (n, N)."""
        return fold_errors(record_of(self))
