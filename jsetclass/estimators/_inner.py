"""Fitting the classifier inside a ``SetClassifier``, with what that asks for beside X and y."""

from typing import Any, NamedTuple

import numpy as np
import sklearn
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, get_tags
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter


def _last_step(estimator: Any) -> tuple[str, Any]:
    """The classifier at a pipeline's end, and the prefix by which arguments reach it."""
    if not isinstance(estimator, Pipeline):
        return "", estimator
    prefix, step = _last_step(estimator.steps[-1][1])
    return f"{estimator.steps[-1][0]}__{prefix}", step


def _rows_of(value: Any, rows: np.ndarray, n: int) -> Any:
    by_row = hasattr(value, "__len__") and not isinstance(value, str | dict) and np.ndim(value)
    return _safe_indexing(value, rows) if by_row and np.shape(value)[0] == n else value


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

    @property
    def pairwise(self) -> bool:
        """Whether X holds distances or a kernel, with one column for each fitted row."""
        known = hasattr(self.estimator, "__sklearn_tags__")
        return known and get_tags(self.estimator).input_tags.pairwise

    def part(self, X: Any, rows: np.ndarray, fitted_on: np.ndarray) -> Any:
        X = _safe_indexing(X, rows)
        return _safe_indexing(X, fitted_on, axis=1) if self.pairwise else X

    def fitted(self, X: Any, labels: np.ndarray, rows: np.ndarray | None = None) -> Any:
        if rows is None:
            return clone(self.estimator).fit(X, labels, **self.arguments)
        own = {name: _rows_of(value, rows, len(labels)) for name, value in self.arguments.items()}
        return clone(self.estimator).fit(self.part(X, rows, rows), labels[rows], **own)
