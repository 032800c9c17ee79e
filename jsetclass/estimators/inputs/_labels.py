"""Between the user's labels of classes and groups, and their numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int
from sklearn.utils.validation import column_or_1d

from jsetclass import _checks as checks
from jsetclass._checks import listed

WEIGHTS_ARE_BY_CLASS = "fit's third argument is groups, and weights are given by class, as weights="


def as_labels(y: Any, n: int, name: str = "y") -> np.ndarray:
    """One label a row, none of them missing."""
    if y is None:
        raise ValueError(
            "this classifier requires y to be passed, but the target y is None; give the classes"
        )
    if isinstance(y, list | tuple) and len({isinstance(label, str) for label in y}) > 1:
        y = np.array(y, object)  # or NumPy would turn a NaN among strings into the label 'nan'
    labels = np.asarray(y)
    labels = labels if labels.ndim == 1 else column_or_1d(labels, warn=True)
    if len(labels) != n:
        raise ValueError(
            f"X has {n} rows but {name} has {len(labels)}; give one value of {name} for each row"
        )
    if (blank := np.flatnonzero(pd.isna(labels))).size:
        raise ValueError(
            f"{name} is missing (NaN) in row {blank[0]}; fill it in, or leave that row out"
        )
    return labels


def find_classes(labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind == "c":
        raise ValueError(
            "Complex data not supported in y; give classes as strings or whole numbers"
        )
    if labels.dtype.kind == "f" and not np.all(np.isfinite(labels) & (labels == labels.round())):
        raise ValueError(
            "Unknown label type: y is continuous; give classes as strings or whole numbers"
        )
    try:
        classes = np.sort(pd.unique(labels.astype(object) if labels.dtype.kind in "US" else labels))
    except TypeError:
        raise ValueError(
            "y mixes labels of different types; make them all strings or all numbers"
        ) from None
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class, {listed(classes)}; give rows of at least two classes"
        )
    return classes.astype(labels.dtype)


def positions(labels: np.ndarray, known: Any) -> np.ndarray:
    """Each label's position among ``known``, or -1."""
    return pd.Index(known).get_indexer(labels).astype(np.int32)


def class_numbers(labels: np.ndarray, classes: np.ndarray) -> np.ndarray:
    numbers = positions(labels, classes)
    if (unknown := np.flatnonzero(numbers < 0)).size:
        raise ValueError(
            f"row {unknown[0]} has the class {listed(labels[unknown[:1]])}, which the classifier "
            f"does not know; use its classes ({listed(classes)}), or fit it again with that class"
        )
    return numbers


def by_class(name: str, given: Any, classes: np.ndarray) -> list[Any]:
    """Values in the order of ``classes``, from a mapping or from a list already in that order."""
    if isinstance(given, pd.Series):
        if (given.groupby(level=0).nunique() > 1).any():
            raise ValueError(f"{name} gives some class two different values; give each class one")
        given = given.to_dict()
    if isinstance(given, Mapping):
        absent = [label for label in classes.tolist() if label not in given]
        if absent and classes.dtype.kind in "iu" and classes.tolist() == list(range(len(given))):
            # cross_val_predict renumbers the labels like this before it asks for probabilities.
            checks.warn(
                f"y holds the numbers 0..{len(given) - 1}, so they are taken as the keys of "
                f"{name} in sorted order, as cross_val_predict numbers them; if that is wrong, "
                f"key {name} by y's own labels"
            )
            return [given[label] for label in sorted(given)]
        if absent:
            raise ValueError(
                f"{name} has no entry for the class {listed(absent)}; add it (it has "
                f"{listed(list(given))})"
            )
        return [given[label] for label in classes.tolist()]
    if np.shape(given) != (len(classes),):
        raise ValueError(
            f"{name} is {given!r:.60}; give a mapping from class to value, or one value for each "
            f"of {listed(classes)} in that order"
        )
    return list(given)


def numbers_by_class(name: str, given: Any, classes: np.ndarray) -> np.ndarray:
    values = by_class(name, given, classes)
    for label, value in zip(classes.tolist(), values, strict=True):
        checks.scalar(f"{name} for the class {label!r}", value, low=0)
    return np.asarray(checks.distribution(name, values, len(classes)))


def set_names(sets: np.ndarray, classes: np.ndarray) -> list[str]:
    """Each set as text, such as ``'reed | marsh'``."""
    names = classes.astype(str)
    return [" | ".join(names[members]) or "(none)" for members in sets]


def checked_groups(groups: Any, n: int) -> tuple[Int[np.ndarray, "n"] | None, list[str]]:
    """Each row's group as a number, and a warning if they look like sample weights."""
    if groups is None:
        return None, []
    numbers, labels = pd.factorize(as_labels(groups, n, "groups"))
    values = pd.Series(labels).infer_objects()
    if values.dtype.kind != "f" or (values == values.round()).all() or values.min() < 0:
        return numbers, []
    return numbers, [
        f"groups holds {listed(labels, 3)}, which look like sample weights, but rows with the same "
        f"value were left out together; {WEIGHTS_ARE_BY_CLASS}. If they do name groups, pass them "
        "as text"
    ]
