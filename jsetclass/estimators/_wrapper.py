"""Tuned sets on top of any scikit-learn classifier."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self, cast

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import BaseCrossValidator, BaseShuffleSplit
from sklearn.utils import get_tags, indexable
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from jsetclass._arrays import ArrayLike
from jsetclass._checks import listed
from jsetclass._choices import Criterion, Guarantee
from jsetclass._frames import (
    as_frame,
    as_labels,
    checked_groups,
    class_numbers,
    column_names,
    find_classes,
    in_fitted_order,
)
from jsetclass._groups import Groups, group_numbers
from jsetclass.estimators._base import SetEstimator, record_of
from jsetclass.estimators._mending import Mending
from jsetclass.estimators._out_of_fold import (
    Inner,
    fold_numbers,
    is_pairwise,
    out_of_fold,
    splits_of,
)
from jsetclass.estimators._records import Evidence, Fit
from jsetclass.estimators._settings import OUTLIER_LEVEL, Settings
from jsetclass.estimators._sources import ClassifierSource, GivenProbabilities, Ranges
from jsetclass.estimators._types import (
    ByClass,
    ClassBlocks,
    ClassWeights,
    Column,
    ColumnNames,
    Data,
    Mend,
)
from jsetclass.estimators.diagnostics import copies_in, fingerprints, repeat_warnings
from jsetclass.estimators.inputs import NO_COVARIATES, Columns, Covariates
from jsetclass.rewards import Reward


def _groups_of_entries(groups: Groups, rows: np.ndarray) -> Groups:
    """A row that is tested several times is a group too: its entries are not independent."""
    if groups is None and len(np.unique(rows)) == len(rows):
        return None
    return group_numbers(rows if groups is None else groups[rows], len(rows))


class SetClassifier(SetEstimator):
    """The tuning and sets of ``BayesSetClassifier``, on any classifier with ``predict_proba``.

    Args:
        estimator: the classifier. It is cloned, cross-validated, and then fitted on all rows.
        blocks: a mapping from each class to its block, such as from species to genus. ``None`` puts
            all classes in one block. For a class tree, map each class to its path, such as (genus,
            family); or give a frame indexed by class, or an array (N, H).
        cv: a number of stratified folds, which keep groups whole, or any splitter. ``"prefit"`` is
            for a classifier that is fitted already: ``fit`` then only tunes, on rows that must be
            new to it. A ``FrozenEstimator`` is taken as prefit, and survives ``clone``.
        eps: the ratio a / b of the cost of an extra class from the right block to that of a class
            from a wrong one. A class tree takes one ratio to b for each level, the inner one first.
        criterion: what b is chosen for. Under ``"covered"`` at most ``delta`` of the sets may lack
            the true class, and under ``"block_covered"`` the true block. ``"exact"`` makes as many
            sets as possible the true class alone, and ``"within_block"`` the true class with
            nothing from another block.
        delta: the share of rows that the sets may miss, from 0 to 1; the alpha of conformal
            prediction. At 0.05 the aim is that 95% of the sets hold the true class. A smaller value
            gives larger sets.
        weights: as in ``BayesSetClassifier``.
        frequency: as in ``BayesSetClassifier``.
        guarantee: as in ``BayesSetClassifier``.
        confidence: as in ``BayesSetClassifier``.
        class_delta: as in ``BayesSetClassifier``.
        allow_empty: as in ``BayesSetClassifier``.
        keep_above: as in ``BayesSetClassifier``.
        reward: as in ``BayesSetClassifier``.
        cost_covariates: as in ``BayesSetClassifier``. The classifier sees those columns too.
        link: as in ``BayesSetClassifier``.
        outlier_level: a row whose outlier p-value is below this gets the empty set. The test is of
            each numeric column's range alone, and needs a dense table of features.
        mend: as in ``BayesSetClassifier``, for replicates and for labels such as "unknown". The
            classifier gets X as it is.
        n_jobs: how many folds to fit in parallel.

    Examples:
        >>> import jsetclass as jsc
        >>> from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
        >>> X, y, blocks = jsc.datasets.load_penguins()
        >>> clf = jsc.SetClassifier(LinearDiscriminantAnalysis(), blocks).fit(X, y)
        >>> clf.predict_set(X).shape
        (333, 6)
    """

    def __init__(
        self,
        estimator: BaseEstimator,
        blocks: ClassBlocks | None = None,
        *,
        cv: int
        | Literal["prefit"]
        | BaseCrossValidator
        | BaseShuffleSplit
        | Iterable[tuple[ArrayLike, ArrayLike]] = 5,
        eps: float | tuple[float, ...] = 0.5,
        criterion: Criterion = "covered",
        delta: float = 0.05,
        weights: ClassWeights = "observation",
        frequency: ByClass | None = None,
        guarantee: Guarantee | Literal["auto"] | None = "auto",
        confidence: float | None = None,
        allow_empty: bool | Literal["auto"] = "auto",
        reward: Reward | None = None,
        cost_covariates: ColumnNames | None = None,
        link: Literal["log", "identity"] = "log",
        n_jobs: int | None = None,
        keep_above: float | Literal["auto"] | None = "auto",
        class_delta: float | Literal["auto"] | None = "auto",
        outlier_level: float | None = OUTLIER_LEVEL,
        mend: Mend = True,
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
        self.confidence = confidence
        self.allow_empty = allow_empty
        self.reward = reward
        self.cost_covariates = cost_covariates
        self.link = link
        self.n_jobs = n_jobs
        self.keep_above = keep_above
        self.class_delta = class_delta
        self.outlier_level = outlier_level
        self.mend = mend

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if hasattr(self.estimator, "__sklearn_tags__"):
            inner = get_tags(self.estimator).input_tags
            tags.input_tags.sparse = inner.sparse
            tags.input_tags.allow_nan = inner.allow_nan
            tags.input_tags.pairwise = inner.pairwise
        return tags

    def get_metadata_routing(self) -> MetadataRouter:
        """Tell scikit-learn that the metadata of ``fit`` may go on to the classifier.

        Returns:
            The router.
        """
        mapping = MethodMapping().add(caller="fit", callee="fit")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(estimator=self.estimator, method_mapping=mapping)

    def fit(self, X: Data, y: Column, groups: Column | None = None, **params: object) -> Self:
        """Fit the classifier, cross-validate it, and choose the costs.

        Args:
            X: the labelled rows (n, d), in any form that the classifier takes.
            y: each row's class label, (n,).
            groups: a label for each row, (n,). The rows of one group are left out together, also by
                a classifier that splits by groups.
            **params: what goes to each fit of the classifier, such as ``sample_weight``. That does
                not weigh the rates.

        Returns:
            The estimator itself.
        """
        return self._fit_by(partial(self._fit, **params), X, y, groups)  # type: ignore[arg-type]

    def _is_prefit(self) -> bool:
        if not hasattr(self.estimator, "predict_proba"):
            raise ValueError(
                f"{type(self.estimator).__name__} gives no probabilities (it has no "
                "predict_proba); wrap it in sklearn.calibration.CalibratedClassifierCV, or "
                "choose another classifier"
            )
        prefit = isinstance(self.cv, str) and self.cv == "prefit"
        prefit = prefit or isinstance(self.estimator, FrozenEstimator)
        if prefit and not hasattr(self.estimator, "classes_"):
            raise ValueError(
                "cv='prefit' needs a fitted classifier; fit it first, and wrap it in "
                "sklearn.frozen.FrozenEstimator if it has to survive clone"
            )
        return prefit

    def _fit(
        self, X: Any, y: Any, groups: Any, settings: Settings, mending: Mending, **params: Any
    ) -> Fit:
        prefit = self._is_prefit()
        names = column_names(X)
        (X,) = indexable(X)
        n = X.shape[0] if hasattr(X, "shape") else len(X)
        if n == 0:
            raise ValueError("X has no rows; give at least one")
        labels = as_labels(y, n)
        classes = np.asarray(self.estimator.classes_) if prefit else find_classes(labels)
        y = class_numbers(labels, classes)
        settings.check_classes(classes, y)
        if not prefit:
            mending.refuse_unknown_labels(classes)
        folds_needed = 2 if prefit else self._fold_count()
        is_given = isinstance(self.estimator, GivenProbabilities)
        if groups is None and names and not is_given:
            groups = mending.groups_in(as_frame(X), labels, folds_needed)
        seen = None if prefit else fingerprints(X, y)
        if groups is None:
            groups = mending.groups_of_copies(X, y, seen, classes, folds_needed)
        if prefit and hasattr(self.estimator, "feature_names_in_"):
            names = list(self.estimator.feature_names_in_)
            X = in_fitted_order(X, names)
        of_costs = NO_COVARIATES
        if self.cost_covariates is not None:
            of_costs = Covariates.learn("cost_covariates", self.cost_covariates, as_frame(X))

        numbers, warnings = checked_groups(groups, n)
        if prefit and any(value is not None for value in params.values()):
            raise ValueError(
                f"a prefit classifier is not fitted again, so it takes no {listed(params)}; leave "
                "that out, or weigh the classes in tuning, with weights="
            )
        inner = None if prefit else Inner.of(self.estimator, groups, params)
        if inner is None:
            source = ClassifierSource(self.estimator, prefit, np.arange(n))
            proba = source.proba(X, classes)
        else:
            classifier = inner.fitted(X, labels)
            splits = splits_of(self.cv, X, y, groups)
            proba, rows, absent = out_of_fold(inner, X, labels, classes, splits, self.n_jobs)
            source = ClassifierSource(classifier, prefit, rows)
            warnings += absent
            warnings += repeat_warnings(copies_in(X, y, seen, fold_numbers(splits, n), classes))
        outlier_p = None
        has_traits = not is_given and not is_pairwise(self.estimator)
        if has_traits and (ranges := Ranges.of(X, y, numbers, mending.no_traits)):
            source = replace(source, ranges=ranges)
            outlier_p = ranges.p_values(X)[0][source.rows]
        count = getattr(source.classifier, "n_features_in_", None)
        columns = Columns(names, count, None, NO_COVARIATES, of_costs)
        design = columns.cost_design(X)
        design = None if design is None else design[source.rows]
        of_entries = _groups_of_entries(numbers, source.rows)
        folds = Evidence(proba, y[source.rows], design, of_entries, outlier_p=outlier_p)
        return Fit(classes, columns, source, folds, tuple(warnings), seen)

    @property
    def _source(self) -> ClassifierSource:
        return cast(ClassifierSource, record_of(self).fit.source)

    @property
    def estimator_(self) -> BaseEstimator:
        """The fitted classifier."""
        return self._source.classifier

    @property
    def loo_rows_(self) -> np.ndarray:
        """The row of X that each row of ``loo_proba_`` belongs to.

        A splitter that tests a row never or several times gives it that many entries.
        """
        return self._source.rows
