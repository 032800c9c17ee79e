"""From arrays and data frames to numbers, with errors that name the row and the column."""

import numbers
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.utils import check_array

from jsetclass._checks import listed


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


def as_frame(X: Any, names: list[Any] | None = None) -> pd.DataFrame:
    """Any table as a pandas frame; an array's columns get ``names``, or their numbers."""
    if isinstance(X, pd.DataFrame):
        frame = X
    elif (foreign := _foreign(X)) is not None:
        frame = foreign.to_pandas()
    elif (own := column_names(X)) is not None:
        frame = pd.DataFrame({name: np.asarray(X[name]) for name in own})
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
                    "cell empty. A column of categories can be named in covariates"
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
