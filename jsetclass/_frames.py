"""From arrays, frames and labels to numbers, with errors that name the row and column."""

import difflib
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Int
from scipy.sparse import issparse
from sklearn.utils import check_array
from sklearn.utils.validation import column_or_1d

from jsetclass import _checks as checks
from jsetclass._checks import listed

WEIGHTS_ARE_BY_CLASS = "fit's third argument is groups, and weights are given by class, as weights="


def _foreign(X: Any) -> Any:
    """A table of Polars, Arrow or the like, as narwhals has it; otherwise ``None``."""
    if isinstance(X, pd.DataFrame | np.ndarray):
        return None
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    return frame if isinstance(frame, nw.DataFrame) else None


def column_names(X: Any) -> list[Any] | None:
    if not hasattr(X, "columns"):
        return None
    names = list(X.column_names if isinstance(X, pa.Table | pa.RecordBatch) else X.columns)
    if repeated := [
        name for name, again in zip(names, pd.Index(names).duplicated(), strict=True) if again
    ]:
        raise ValueError(
            f"X has the column {listed(repeated)} more than once; give each column its own name"
        )
    return names


def in_fitted_order(X: Any, names: list[Any] | None) -> Any:
    """A frame's columns as they stood at ``fit``.

    Further columns, such as an ID, are passed over.
    """
    given = column_names(X)
    if names is None or given is None or given == names:
        return X
    if absent := [name for name in names if name not in given]:
        raise ValueError(
            f"X lacks the column {listed(absent)}; give the columns seen in fit: "
            f"{listed(names, 20)}"
        )
    return X[names] if (foreign := _foreign(X)) is None else foreign.select(names).to_native()


def _has_fields(X: Any) -> bool:
    if isinstance(X, np.ndarray):
        return X.dtype.names is not None
    return isinstance(X, Mapping) and not issparse(X)  # one sparse format is a dictionary


def as_frame(X: Any, names: list[Any] | None = None) -> pd.DataFrame:
    """Any table as a pandas frame; an array's columns get ``names``, or their numbers."""
    if isinstance(X, pd.DataFrame):
        frame = X
    elif (foreign := _foreign(X)) is not None:
        frame = foreign.to_pandas()
    elif (own := column_names(X)) is not None:
        frame = pd.DataFrame({name: np.asarray(X[name]) for name in own})
    elif _has_fields(X):
        raise ValueError("X has named columns but is no data frame; give pandas.DataFrame(X)")
    else:
        if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
            X = np.array(X, object)  # or NumPy would turn the numbers beside a text into text
        if isinstance(X, np.ma.MaskedArray):
            X = np.ma.filled(X.astype(float), np.nan)
        array = check_array(
            X, dtype=None, ensure_all_finite=False, ensure_min_samples=0, input_name="X"
        )
        frame = pd.DataFrame(
            array, columns=names if names and len(names) == array.shape[1] else None, copy=False
        )
    if len(frame) == 0:
        raise ValueError("X has no rows; give at least one")
    return frame


def cell(column: pd.Series, row: int) -> str:
    """Where a cell is. An index named "line" holds line numbers in a file."""
    label = column.index[row]
    if column.index.name == "line":
        return f"column {listed([column.name])}, line {label}"
    index = (
        ""
        if isinstance(label, numbers.Integral) and label == row
        else f" (index {listed([label])})"
    )
    return f"column {listed([column.name])}, row {row}{index}"


def as_numbers(column: pd.Series) -> np.ndarray:
    """A column as floats, with NaN where it is empty."""
    if column.dtype.kind in "biuf":
        values = column.to_numpy(np.float64, na_value=np.nan)
    else:
        values = np.full(len(column), np.nan)
        for row, (value, blank) in enumerate(zip(column, column.isna(), strict=True)):
            try:
                values[row] = (
                    np.nan
                    if blank or (isinstance(value, str) and not value.strip())
                    else float(value)
                )
            except ValueError:
                raise ValueError(
                    f"{cell(column, row)}: {value!r} is not a number; correct it or leave the "
                    "cell empty. If the column holds categories, give it astype('category')"
                ) from None
            except TypeError as error:
                raise NotANumberError(
                    f"{cell(column, row)}: {value!r} is not a number ({error}); convert it or "
                    "drop the column"
                ) from None
    if (infinite := np.flatnonzero(np.isinf(values))).size:
        raise ValueError(
            f"{cell(column, infinite[0])} is infinite (inf); correct it or leave the cell empty"
        )
    return values


class NotANumberError(ValueError, TypeError):
    """scikit-learn expects a TypeError for such a cell, and users the usual ValueError."""


def locate(name: str, wanted: Any, frame: pd.DataFrame) -> list[int]:
    """The positions of columns given by name or by number."""
    wanted = [] if wanted is None else [wanted] if np.ndim(wanted) == 0 else list(wanted)
    names = list(frame.columns)
    found = []
    for column in wanted:
        if np.ndim(column) == 0 and column in names:
            found.append(names.index(column))
        elif isinstance(column, numbers.Integral) and -len(names) <= int(column) < len(names):
            found.append(int(column) % len(names))
        else:
            raise ValueError(
                f"{name} holds {column!r:.40}, which is no column of X; choose from "
                f"{listed(names, 20)}"
            )
    return list(dict.fromkeys(found))


def as_labels(y: Any, n: int, name: str = "y") -> np.ndarray:
    """One label a row, none of them missing."""
    if y is None:
        raise ValueError(
            "this classifier requires y to be passed, but the target y is None; give the classes"
        )
    if isinstance(y, list | tuple) and len({isinstance(label, str) for label in y}) > 1:
        y = np.array(y, object)  # or NumPy would turn a NaN among strings into the label 'nan'
    labels, is_masked = np.asarray(y), np.ravel(y.mask) if np.ma.is_masked(y) else False
    labels = labels if labels.ndim == 1 else column_or_1d(labels, warn=True)
    if len(labels) != n:
        raise ValueError(
            f"X has {n} rows but {name} has {len(labels)}; give one value of {name} for each row"
        )
    if (blank := np.flatnonzero(pd.isna(labels) | is_masked)).size:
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


def _column_for(name: Any, known: list[Any]) -> Any:
    """The column that a name stands for: in any letter case, or by a start that only it has."""
    typed = str(name).casefold()
    for found in (
        [own for own in known if str(own) == str(name)],
        [own for own in known if str(own).casefold() == typed],
        [own for own in known if typed and str(own).casefold().startswith(typed)],
    ):
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(f"{name!r} could be {' or '.join(map(repr, found))}; spell it out")
    close = difflib.get_close_matches(str(name), list(map(str, known)), 1)
    hint = f"; did you mean {close[0]!r}?" if close else "."
    raise ValueError(f"the model has no trait {name!r}{hint} It knows {listed(known, 40)}")


def by_column(pairs: Iterable[tuple[Any, Any]], known: list[Any]) -> dict[Any, Any]:
    """Column -> value, from pairs of a name as typed and a value."""
    given = {}
    for typed, value in pairs:
        if (name := _column_for(typed, known)) in given:
            raise ValueError(f"{name!r} is given twice; give it once")
        given[name] = value
    return given


def _interval_text(low: float, high: float) -> str:
    if np.isinf(low):
        return f"<{high:g}"
    return f">{low:g}" if np.isinf(high) else f"[{low:g}, {high:g}]"


def spelled_cells(cells: list[Any]) -> list[Any]:
    """For a reader, with intervals as text."""
    return [_interval_text(x.left, x.right) if isinstance(x, pd.Interval) else x for x in cells]
