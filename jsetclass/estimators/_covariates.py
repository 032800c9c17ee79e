"""Covariate columns, and their categories as numbers."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jsetclass._checks import listed
from jsetclass.estimators._frames import as_numbers, cell, locate
from jsetclass.estimators._labels import positions

MAX_CATEGORIES = 50


def _is_categorical(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind == "b":
        return True
    if isinstance(column.dtype, pd.ArrowDtype) and pa.types.is_dictionary(
        column.dtype.pyarrow_dtype
    ):
        return True
    # Numbers with a few slips are still numbers, and the slips will be reported.
    return (
        column.dtype.kind in "OU"
        and pd.to_numeric(column.dropna().astype(object), errors="coerce").notna().mean() < 0.8
    )


class Covariates(NamedTuple):
    """Covariate columns by position, each with its categories, or ``None`` if it is numeric."""

    columns: list[int]
    categories: list[list[Any] | None]

    @classmethod
    def learn(cls, name: str, wanted: Any, frame: pd.DataFrame) -> "Covariates":
        columns = locate(name, wanted, frame)
        categories = []
        for column in (frame.iloc[:, position] for position in columns):
            seen = (
                sorted(column.dropna().unique().tolist(), key=str)
                if _is_categorical(column)
                else None
            )
            if seen and len(seen) > MAX_CATEGORIES:
                raise ValueError(
                    f"the covariate {column.name!r} has {len(seen)} categories, over the limit of "
                    f"{MAX_CATEGORIES}; merge some, or pass it as groups if it tells animals apart"
                )
            categories.append(seen)
        return cls(columns, categories)

    @classmethod
    def of_levels(cls, wanted: Any, frame: pd.DataFrame) -> "Covariates":
        """One column, of categories whatever it holds. Declared ones count even with no rows."""
        columns = locate("covariance_by", wanted, frame)
        if len(columns) > 1:
            raise ValueError(
                f"covariance_by names {len(columns)} columns; join them into one, with values such "
                "as 'adult female'"
            )
        if not columns:
            return NO_COVARIATES
        column = frame.iloc[:, columns[0]]
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.cat.categories.tolist()
        else:
            levels = column.dropna().unique().tolist()
            levels.sort(key=None if column.dtype.kind in "biuf" else str)
        if len(levels) > MAX_CATEGORIES:
            raise ValueError(
                f"covariance_by is {column.name!r}, which has {len(levels)} levels, over the limit "
                f"of {MAX_CATEGORIES}; merge them into a few, such as 'young' and 'old'"
            )
        return cls(columns, [levels])

    def without(self, others: "Covariates") -> "Covariates":
        kept = [i for i, column in enumerate(self.columns) if column not in others.columns]
        return Covariates([self.columns[i] for i in kept], [self.categories[i] for i in kept])

    def encode(self, frame: pd.DataFrame) -> np.ndarray | None:
        """Numbers (n, q), with one indicator for each category but the first."""
        parts = []
        for position, categories in zip(self.columns, self.categories, strict=True):
            column = frame.iloc[:, position]
            values = as_numbers(column) if categories is None else column.to_numpy(object)
            if (blank := np.flatnonzero(pd.isna(values))).size:
                raise ValueError(
                    f"{cell(column, blank[0])} is empty, but a covariate must be known; fill it in "
                    "(a category such as 'unknown' will do), or make a numeric column a trait"
                )
            if categories is not None:
                which = positions(values, categories)
                if (new := np.flatnonzero(which < 0)).size:
                    raise ValueError(
                        f"{cell(column, new[0])}: the category {values[new[0]]!r} was not seen in "
                        f"fitting; use one of {listed(categories)}, or fit again with rows that "
                        "have it"
                    )
                values = which[:, None] == np.arange(1, len(categories))
            parts.append(values)
        return np.column_stack(parts).astype(np.float64) if parts else None

    def decode(self, encoded: np.ndarray | None) -> dict[int, Any]:
        """Undo ``encode``: each column, by its position."""
        found = {}
        start = 0
        for position, categories in zip(self.columns, self.categories, strict=True):
            assert encoded is not None
            part = encoded[:, start : start + (1 if categories is None else len(categories) - 1)]
            start += part.shape[1]
            which = (part @ np.arange(1, part.shape[1] + 1)).astype(int)
            found[position] = (
                part[:, 0] if categories is None else pd.Categorical.from_codes(which, categories)
            )
        return found


NO_COVARIATES = Covariates([], [])
