"""What ``cv`` asks for; and the classifier inside a ``SetClassifier``, fitted without each fold."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sklearn
from jaxtyping import Float, Int
from sklearn.base import clone
from sklearn.model_selection import StratifiedGroupKFold, check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, get_tags
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import has_fit_parameter

from jsetclass import _checks as checks
from jsetclass._checks import listed
from jsetclass._frames import WEIGHTS_ARE_BY_CLASS, as_labels, checked_groups, class_numbers
from jsetclass._groups import Groups, fold_count, stratified_split


def _last_step(estimator: Any) -> tuple[str, Any]:
    """The classifier at a pipeline's end, and the prefix by which arguments reach it."""
    if not isinstance(estimator, Pipeline):
        return "", estimator
    prefix, step = _last_step(estimator.steps[-1][1])
    return f"{estimator.steps[-1][0]}__{prefix}", step


def _rows_of(value: Any, rows: np.ndarray, n: int) -> Any:
    by_row = hasattr(value, "__len__") and not isinstance(value, str | dict) and np.ndim(value)
    return _safe_indexing(value, rows) if by_row and np.shape(value)[0] == n else value


def is_pairwise(estimator: Any) -> bool:
    """Whether its X holds distances or a kernel, with one column for each fitted row."""
    return hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).input_tags.pairwise


class Inner(NamedTuple):
    estimator: Any
    arguments: dict[str, Any]  # of its fit

    @classmethod
    def of(cls, estimator: Any, groups: Any, given: dict[str, Any]) -> "Inner":
        """``groups`` go on only to a classifier that splits by them, such as a search."""
        arguments = {name: value for name, value in given.items() if value is not None}
        if sklearn.get_config()["enable_metadata_routing"]:
            if groups is not None and get_routing_for_object(estimator).consumes("fit", ["groups"]):
                arguments["groups"] = groups
            return cls(estimator, arguments)
        prefix, step = _last_step(estimator)
        if "sample_weight" in arguments:
            if not any(
                has_fit_parameter(step, name) for name in ("sample_weight", "params", "fit_params")
            ):
                raise ValueError(
                    f"{type(step).__name__} takes no sample_weight; choose a classifier that does, "
                    "or weigh the classes in tuning, with weights="
                )
            arguments[f"{prefix}sample_weight"] = arguments.pop("sample_weight")
        splitter = get_routing_for_object(getattr(step, "cv", None))
        if groups is not None and splitter.consumes("split", ["groups"]):
            arguments[f"{prefix}groups"] = groups
        return cls(estimator, arguments)

    def part(self, X: Any, rows: np.ndarray, fitted_on: np.ndarray) -> Any:
        X = _safe_indexing(X, rows)
        return _safe_indexing(X, fitted_on, axis=1) if is_pairwise(self.estimator) else X

    def fitted(self, X: Any, labels: np.ndarray, rows: np.ndarray | None = None) -> Any:
        if rows is None:
            return clone(self.estimator).fit(X, labels, **self.arguments)
        own = {name: _rows_of(value, rows, len(labels)) for name, value in self.arguments.items()}
        return clone(self.estimator).fit(self.part(X, rows, rows), labels[rows], **own)


def _fold_proba(
    inner: Inner, X: Any, labels: np.ndarray, classes: np.ndarray, train: Any, test: Any
) -> Any:
    """Probabilities for the test rows, with zeros for classes that the training rows lack."""
    proba = np.zeros((len(test), len(classes)))
    present = np.unique(class_numbers(labels[train], classes))
    if len(present) == 1:
        proba[:, present] = 1
    else:
        fitted = inner.fitted(X, labels, train)
        proba[:, class_numbers(np.asarray(fitted.classes_), classes)] = fitted.predict_proba(
            inner.part(X, test, train)
        )
    return proba, np.delete(np.arange(len(classes)), present)


def splits_of(
    cv: Any, X: Any, y: Int[np.ndarray, "n"], groups: Any
) -> list[tuple[np.ndarray, np.ndarray]]:
    if groups is not None:
        groups = as_labels(groups, len(y), "groups")
        if cv is None or isinstance(cv, numbers.Integral):
            cv = StratifiedGroupKFold(cv or 5)
            if len(distinct := pd.unique(groups)) < cv.n_splits:
                raise ValueError(
                    f"groups holds only {listed(distinct)}, too few for {cv.n_splits} folds; give "
                    f"each animal its own, or lower cv ({WEIGHTS_ARE_BY_CLASS})"
                )
    splitter = check_cv(cv, y, classifier=True)
    rows = np.arange(len(y))
    splits = [(rows[a], rows[b]) for a, b in splitter.split(X, y, groups)]
    if groups is not None and any(set(groups[train]) & set(groups[test]) for train, test in splits):
        raise ValueError(
            "cv puts rows of one group on both sides of a split; use a splitter that keeps "
            "groups whole, such as GroupKFold, or give cv as a number"
        )
    return splits


def fold_numbers(splits: list[tuple[np.ndarray, np.ndarray]], n: int) -> Int[np.ndarray, "n"]:
    """The last split that tests each row, or -1."""
    fold = np.full(n, -1)
    for number, (_, test) in enumerate(splits):
        fold[test] = number
    return fold


class OutOfFold(NamedTuple):
    """A splitter that tests a row never or several times gives it that many entries."""

    proba: Float[np.ndarray, "entries N"]
    rows: Int[np.ndarray, "entries"]
    warnings: tuple[str, ...]


def out_of_fold(
    inner: Inner,
    X: Any,
    labels: np.ndarray,
    classes: np.ndarray,
    splits: list[tuple[np.ndarray, np.ndarray]],
    n_jobs: int | None,
) -> OutOfFold:
    jobs = (delayed(_fold_proba)(inner, X, labels, classes, *split) for split in splits)
    by_fold, absent = zip(*Parallel(n_jobs)(jobs), strict=True)
    warnings = []
    if (lacking := np.unique(np.concatenate(absent))).size:
        warnings.append(
            f"the class {listed(classes[lacking])} is absent from the training rows of a fold, "
            "where it gets probability 0; add rows or groups of it, or use a stratified splitter"
        )
    tested = np.concatenate([test for _, test in splits])
    order = np.argsort(tested, kind="stable")
    proba = np.asarray(checks.probabilities(np.concatenate(by_fold)[order]))
    return OutOfFold(proba, tested[order], tuple(warnings))


def partition_of(
    cv: Any, X: Any, y: Int[np.ndarray, "n"], groups: Any, order: Int[np.ndarray, "n"] | None
) -> Groups:
    """A model's folds. One fit serves them all, so each must be scored by all the other rows."""
    if cv is None:
        return None
    if isinstance(cv, numbers.Number):
        numbered = checked_groups(groups, len(y))[0]
        count = checks.whole("cv", cv, 2)
        if count > (units := fold_count(len(y), numbered)):
            kind = "rows" if groups is None else "groups"
            raise ValueError(f"cv is {count}, but there are only {units} {kind}; give at most that")
        return stratified_split(y, numbered, count, order)
    splits = splits_of(cv, X, y, groups)
    tested = np.bincount(np.concatenate([test for _, test in splits]), minlength=len(y))
    if (tested != 1).any() or any(len(train) + len(test) != len(y) for train, test in splits):
        raise ValueError(
            "cv must test each row once, and train on all the others; give a number, or a "
            "splitter such as StratifiedKFold or GroupKFold"
        )
    return np.unique(fold_numbers(splits, len(y)), return_inverse=True)[1]
