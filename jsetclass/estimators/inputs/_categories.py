"""Columns of categories: how they are told from numbers, and each cell's code."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Float

from jsetclass import _checks as checks
from jsetclass._checks import listed
from jsetclass._frames import cell


def has_categorical_type(column: pd.Series) -> bool:
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype) and pa.types.is_dictionary(dtype.pyarrow_dtype):
        return True
    return isinstance(dtype, pd.CategoricalDtype) or dtype.kind == "b"


def _is_blank(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()


def distinct_values(column: pd.Series) -> list[Any]:
    """Those that some row has, in the order of their spelling."""
    values = (x.item() if isinstance(x, np.generic) else x for x in column.dropna().unique())
    return sorted((value for value in values if not _is_blank(value)), key=str)


def codes_in(column: pd.Series, categories: list[Any]) -> Float[np.ndarray, "n"]:
    """Each cell's place among the ``categories``. Any other value is missing, with a warning."""
    place = {str(category): code for code, category in enumerate(categories)}
    place |= {category: code for code, category in enumerate(categories)}
    which, values = pd.factorize(column.to_numpy(object))
    codes = [place.get(value, place.get(str(value), np.nan)) for value in values]
    new = [i for i, value in enumerate(values) if np.isnan(codes[i]) and not _is_blank(value)]
    if new:
        rows = np.flatnonzero(np.isin(which, new))
        checks.warn(
            f"{cell(column, rows[0])}: the category {listed(values[new])} was not seen in fitting, "
            f"and counts as a missing value in {len(rows):,} row{'s' * (len(rows) > 1)}; the model "
            f"knows {listed(categories, 12)}"
        )
    return np.append(codes, np.nan)[which]
