"""Class shares and species lists, in all the ways that a user may write them."""

from collections.abc import Collection, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jsetclass import _checks as checks
from jsetclass._checks import listed
from jsetclass._frames import numbers_by_class

CLASS_PRIORS = ("flat", "proportional")


def _is_collection(value: Any) -> bool:
    is_one_value = isinstance(value, str | bytes) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Collection) and not is_one_value


def _refuse_unknown(labels: Collection[Any], classes: np.ndarray) -> None:
    known = set(classes.tolist())
    if unknown := [label for label in labels if label not in known]:
        raise ValueError(
            f"class_prior names {listed(unknown)}, which is no class of this model; check the "
            f"spelling, or leave it out. The classes are {listed(classes, 30)}"
        )


def _listed_classes(given: Any, classes: np.ndarray) -> Bool[np.ndarray, "N"] | None:
    """The classes of a species list, or ``None`` if ``given`` is no list but numbers by class."""
    if isinstance(given, Mapping) or not _is_collection(given):
        return None
    items = given.tolist() if hasattr(given, "tolist") else list(given)
    if any(map(_is_collection, items)):
        return None
    are_numbers = bool(items) and all(isinstance(item, int | float | np.number) for item in items)
    if are_numbers and not isinstance(given, Set):
        is_by_class = isinstance(given, pd.Series) or len(items) == len(classes)
        if is_by_class or not set(items) <= set(classes.tolist()):
            return None
    if not items:
        raise ValueError("class_prior is an empty list; name at least one class")
    _refuse_unknown(items, classes)
    return pd.Index(classes).isin(items)


def class_prior_of(
    given: Any, classes: np.ndarray, y: Int[np.ndarray, "n"]
) -> Float[np.ndarray, "N"]:
    """The class prior of a fit, as shares. Listed classes share it as they share the rows."""
    counts = np.bincount(y, minlength=len(classes))
    if isinstance(given, str):
        checks.one_of("class_prior (unless given by class)", given, CLASS_PRIORS)
        shares = counts if given == "proportional" else np.ones(len(classes))
    elif (members := _listed_classes(given, classes)) is not None:
        shares = counts * members
    else:
        return numbers_by_class("class_prior", given, classes)
    return shares / shares.sum()


def _one_population(
    given: Any, classes: np.ndarray, own: Float[np.ndarray, "N"], counted: Float[np.ndarray, "N"]
) -> Float[np.ndarray, "N"]:
    if not _is_collection(given) and pd.isna(given):
        return own
    if isinstance(given, str) and given in CLASS_PRIORS:
        return counted if given == "proportional" else np.full(len(classes), 1 / len(classes))
    if isinstance(given, str):
        given = [given]
    if (members := _listed_classes(given, classes)) is not None:
        shares = members * (own if own[members].all() else counted)
        return shares / shares.sum()
    if isinstance(given, Mapping | pd.Series):
        _refuse_unknown(list(given.keys()), classes)
        absent = dict.fromkeys((label for label in classes.tolist() if label not in given), 0)
        if isinstance(given, pd.Series):
            given = pd.concat([given, pd.Series(absent, dtype=float)])
        else:
            given = absent | dict(given)
    elif np.asarray(given).dtype.kind in "iu" and set(np.ravel(given)) == set(classes.tolist()):
        raise ValueError(
            f"class_prior is {given!r:.60}, which could be the classes or their shares; give a "
            "set of classes, or a mapping from class to share"
        )
    elif np.asarray(given).dtype == bool and np.shape(given) == classes.shape:
        return _one_population(set(classes[np.asarray(given)].tolist()), classes, own, counted)
    return numbers_by_class("class_prior", given, classes)


def _table_of_shares(
    table: Any, classes: np.ndarray, own: Float[np.ndarray, "N"], counted: Float[np.ndarray, "N"]
) -> Float[np.ndarray, "n N"]:
    if isinstance(table, pd.DataFrame):
        _refuse_unknown(table.columns.tolist(), classes)
        is_lists = (table.dtypes == np.dtype(bool)).all()
        table = table.reindex(columns=classes, fill_value=False if is_lists else 0).to_numpy()
    table = np.asarray(table)
    if table.shape[1] != len(classes):
        raise ValueError(
            f"class_prior has {table.shape[1]} columns; give one for each of {listed(classes)}, "
            "in that order"
        )
    if table.dtype == bool:
        table = table * np.where((table <= (own > 0)).all(axis=1, keepdims=True), own, counted)
    shares = np.asarray(checks.in_range("class_prior", table, low=0), float)
    if (empty := np.flatnonzero(~shares.any(axis=1))).size:
        raise ValueError(
            f"class_prior is zero for every class in row {empty[0]}; make at least one positive"
        )
    return shares / shares.sum(axis=1, keepdims=True)


def for_rows_of(X: Any, given: Any) -> Any:
    """A prior by row that has an index, in the order of X's rows. Any other stays as it is.

    A Series is by row if it has X's labels, and holds no numbers.
    """
    is_series = isinstance(given, pd.Series) and given.dtype.kind not in "biuf"
    if not (is_series or isinstance(given, pd.DataFrame)) or _is_estimate_of_shares(given):
        return given
    index = X.index if isinstance(X, pd.DataFrame) else None
    if index is not None and not given.index.equals(index):
        if given.index.is_unique and index.isin(given.index).all():
            given = given.loc[index]
        elif is_series and len(given) != len(index):
            return given
        elif len(given) > 1:
            absent = index[~index.isin(given.index)]
            cause = f"lacks X's row {listed(absent)}" if len(absent) else "repeats some labels"
            raise ValueError(
                f"the index of class_prior {cause}; give it X's index, or for priors in X's order "
                "an array, or for one species list a set"
            )
    if not is_series or len(given) != np.shape(X)[0]:
        return given
    return [[one] if _names_a_class(one) else one for one in given]


def _names_a_class(value: Any) -> bool:
    return not _is_collection(value) and not pd.isna(value) and value not in CLASS_PRIORS


def _is_estimate_of_shares(given: Any) -> bool:
    return isinstance(given, pd.DataFrame) and list(given) == ["share", "low", "high"]


def shares_of(
    given: Any, classes: np.ndarray, own: Float[np.ndarray, "N"], counted: Float[np.ndarray, "N"]
) -> Float[np.ndarray, "#n N"]:
    """The ``class_prior`` of a prediction: one row of shares for all rows, or one for each.

    A class that is not named has the share 0. The classes of a species list keep the proportions
    of the model's ``own`` prior, or if that rules one out, those ``counted`` in the fitted rows.
    """
    if _is_estimate_of_shares(given):
        given = given["share"]
    if getattr(given, "ndim", 1) == 2 and np.asarray(given).dtype.kind not in "US":
        return _table_of_shares(given, classes, own, counted)
    is_sequence = _is_collection(given) and not isinstance(given, Mapping | Set)
    if not is_sequence or not any(map(_is_collection, given)):
        return _one_population(given, classes, own, counted)[None]
    found: dict[str, np.ndarray] = {}
    keys = [
        repr(dict(one) if isinstance(one, Mapping | pd.Series) else _items(one)) for one in given
    ]
    for row, (key, one) in enumerate(zip(keys, given, strict=True)):
        try:
            if key not in found:
                found[key] = _one_population(one, classes, own, counted)
        except ValueError as error:
            raise ValueError(f"in row {row}, {error}") from None
    return np.array([found[key] for key in keys])


def _items(value: Any) -> Any:
    """An array's own text would leave out some of its items."""
    return value.tolist() if hasattr(value, "tolist") else value
