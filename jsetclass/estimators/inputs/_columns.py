"""Which columns of X are traits and which are covariates, and their categories as numbers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jsetclass._checks import listed
from jsetclass._frames import (
    as_frame,
    as_numbers,
    cell,
    column_names,
    in_fitted_order,
    locate,
    positions,
)
from jsetclass._text.unknowns import UNKNOWN
from jsetclass._wording import setting
from jsetclass.estimators.inputs._categories import has_categorical_type
from jsetclass.estimators.inputs._readings import Cells, Reading
from jsetclass.estimators.inputs._spelled import Spelling, with_numbers_read
from jsetclass.models import Bounds

MAX_CATEGORIES = 50


def _is_categorical(column: pd.Series) -> bool:
    if has_categorical_type(column):
        return True
    # Numbers with a few slips are still numbers, and the slips will be reported.
    return (
        column.dtype.kind in "OU"
        and pd.to_numeric(column.dropna().astype(object), errors="coerce").notna().mean() < 0.8
    )


def _with_unknown(categories: list[Any], column: pd.Series) -> list[Any]:
    return [*categories, UNKNOWN] if column.hasnans and UNKNOWN not in categories else categories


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
                _with_unknown(sorted(column.dropna().unique().tolist(), key=str), column)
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
                f"{setting('covariance_by')} is {column.name!r}, which has {len(levels)} levels, "
                f"over the limit of {MAX_CATEGORIES}; merge them into a few, such as 'young' and "
                "'old'"
            )
        return cls(columns, [_with_unknown(levels, column)])

    def without(self, others: "Covariates") -> "Covariates":
        kept = [i for i, column in enumerate(self.columns) if column not in others.columns]
        return Covariates([self.columns[i] for i in kept], [self.categories[i] for i in kept])

    def encode(self, frame: pd.DataFrame) -> np.ndarray | None:
        """Numbers (n, q), with one indicator for each category but the first."""
        parts = []
        for position, categories in zip(self.columns, self.categories, strict=True):
            column = frame.iloc[:, position]
            values = as_numbers(column) if categories is None else column.to_numpy(object)
            if categories and UNKNOWN in categories:
                values = np.where(pd.isna(values), UNKNOWN, values)
            if (blank := np.flatnonzero(pd.isna(values))).size:
                remedy = (
                    "fill it in, or make the column a trait"
                    if categories is None
                    else "fill it in, or fit again with rows in which it is empty too"
                )
                raise ValueError(
                    f"{cell(column, blank[0])} is empty, but a covariate must be known; {remedy}"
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


class Inputs(NamedTuple):
    """Rows as ``models`` takes them. The covariates are encoded."""

    traits: Float[np.ndarray, "n d"]
    covariates: Float[np.ndarray, "n q"] | None
    bounds: Bounds | None = None

    @classmethod
    def of(cls, traits: list[Cells], covariates: Float[np.ndarray, "n q"] | None) -> "Inputs":
        values = np.column_stack([cells.values for cells in traits])
        if not any(cells.bounds for cells in traits):
            return cls(values, covariates)
        none = np.full((2, len(values)), np.nan)
        ends = np.stack([cells.bounds or none for cells in traits], axis=-1)
        return cls(values, covariates, Bounds(*ends))

    def take(self, rows: Any) -> "Inputs":
        covariates = None if self.covariates is None else self.covariates[rows]
        return Inputs(self.traits[rows], covariates, self.bounds and self.bounds.take(rows))

    def hiding(self, hidden: Bool[np.ndarray, "#n d"]) -> "Inputs":
        traits = np.where(hidden, np.nan, self.traits)
        return Inputs(traits, self.covariates, self.bounds and self.bounds.without(hidden))

    def cells(self, trait: int) -> Cells:
        bounds = self.bounds and self.bounds.take(np.s_[:, trait]).if_any()
        return Cells(self.traits[:, trait], bounds)


@dataclass(frozen=True)
class Columns:
    """X as it stood at ``fit``. An array has no ``names``, and some inputs have no ``count``.

    ``traits`` holds positions. It is ``None`` if X goes to another classifier as it is.
    """

    names: list[Any] | None
    count: int | None
    traits: list[int] | None
    covariates: Covariates
    cost_covariates: Covariates
    readings: list[Reading] | None = None  # of the traits; by default, plain numbers
    covariance_by: Covariates = NO_COVARIATES
    spelling: Spelling | None = None  # of numbers that came as text

    @property
    def levels(self) -> list[Any]:
        """Those of ``covariance_by``. Each row's number among them is its last covariate."""
        return [level for known in self.covariance_by.categories for level in known or ()]

    def level_column(self, rows: Inputs) -> int | None:
        return rows.covariates.shape[1] - 1 if self.levels and rows.covariates is not None else None

    def level_numbers(self, rows: Inputs) -> Int[np.ndarray, "n"] | None:
        if not self.levels or rows.covariates is None:
            return None
        return rows.covariates[:, -1].astype(np.int8)

    def encoded_covariates(self, frame: pd.DataFrame) -> Float[np.ndarray, "n q"] | None:
        covariates = self.covariates.encode(frame)
        if (indicators := self.covariance_by.encode(frame)) is None:
            return covariates
        level = indicators @ np.arange(1.0, len(self.levels))
        return level[:, None] if covariates is None else np.column_stack([covariates, level])

    def decoded(self, rows: Inputs) -> dict[int, Any]:
        """Undo ``model_input``: each column, by its position."""
        found = self.covariates.decode(rows.covariates)
        for trait, position in enumerate(self.traits or ()):
            found[position] = self.reading(position).as_given(rows.cells(trait))
        for position in self.covariance_by.columns:
            found[position] = pd.Categorical.from_codes(self.level_numbers(rows), self.levels)
        return found

    def reading(self, position: int) -> Reading:
        """Any column but a model's trait is plain numbers."""
        return self._by_position.get(position, Reading())

    @cached_property
    def _by_position(self) -> dict[int, Reading]:
        return dict(zip(self.traits or (), self.readings or (), strict=False))

    @property
    def categorical(self) -> list[int]:
        """The traits that have unordered categories, by their number among the traits."""
        return [trait for trait, own in enumerate(self.readings or ()) if own.categories]

    def read(self, frame: pd.DataFrame, position: int) -> Cells:
        return self.reading(position).read(frame.iloc[:, position])

    def name(self, position: int) -> Any:
        return self.names[position] if self.names else position

    @property
    def labels(self) -> list[Any]:
        """The names, or an array's positions."""
        return list(map(self.name, range(self.count or 0)))

    def trait_name(self, trait: int) -> Any:
        assert self.traits is not None
        return self.name(self.traits[trait])

    def ordered(self, X: Any) -> Any:
        """X need not have a column that the fit has left out."""
        given = column_names(X) if self.left_out else None
        if given and (absent := [name for name in self.left_out if name not in given]):
            X = as_frame(X).reindex(columns=[*given, *absent])
        return in_fitted_order(X, self.names)

    @cached_property
    def left_out(self) -> list[Any]:
        """The names of the columns that are neither traits nor covariates, such as row numbers."""
        if self.traits is None or self.names is None:
            return []
        in_use = {*map(self.name, self.traits), *self.categories()}
        return [name for name in self.names if name not in in_use]

    def frame(self, X: Any) -> pd.DataFrame:
        frame = as_frame(self.ordered(X), self.names)
        if self.traits is None or frame.shape[1] != self.count:
            return frame
        return with_numbers_read(frame, self._numeric, self.spelling or Spelling())[0]

    @cached_property
    def _numeric(self) -> list[int]:
        """The positions of the columns that hold numbers."""
        own = (self.reading(position) for position in self.traits or ())
        traits = zip(self.traits or (), (one.categories or one.ranks for one in own), strict=True)
        pairs = [
            *traits,
            *zip(*self.covariates, strict=True),
            *zip(*self.cost_covariates, strict=True),
        ]
        return [position for position, known in pairs if not known]

    def categories(self) -> dict[Any, list[Any] | None]:
        """Each covariate of any kind by name, with its categories if it has any."""
        return {
            self.name(position): known
            for covariates in (self.covariates, self.cost_covariates, self.covariance_by)
            for position, known in zip(*covariates, strict=True)
        }

    def described(self) -> pd.DataFrame:
        """As ``columns_`` gives them."""
        covariates, lines = self.categories(), []
        for position, name in enumerate(self.labels):
            own = self.reading(position)
            role = "covariate" if name in covariates else "trait"
            known = covariates.get(name) or own.ranks or own.categories
            role = "left out" if name in self.left_out else role
            lines.append((role, known and list(known), bool(own.ranks), own.intervals))
        index = pd.Index(self.names, object, tupleize_cols=False) if self.names else None
        return pd.DataFrame(lines, index, ["role", "categories", "ordered", "intervals"])

    def as_read(self, X: Any) -> pd.DataFrame:
        frame = self._whole_frame(X).copy(deep=False)
        for position in self.traits or ():
            frame.isetitem(position, self.reading(position).as_given(self.read(frame, position)))
        return frame

    def cost_design(self, X: Any) -> Float[np.ndarray, "n k"] | None:
        return self.cost_covariates.encode(self.frame(X)) if self.cost_covariates.columns else None

    def _whole_frame(self, X: Any) -> pd.DataFrame:
        frame = self.frame(X)
        if self.traits and frame.shape[1] != self.count:
            raise ValueError(
                f"X has {frame.shape[1]} features, but BayesSetClassifier is expecting "
                f"{self.count} features as input; give the columns that it was fitted on"
            )
        return frame

    def model_input(self, X: Any, why_no_gaps: str | None, why_no_bounds: str | None) -> Inputs:
        assert self.traits is not None
        frame = self._whole_frame(X)
        traits = [self.read(frame, position) for position in self.traits]
        for position, (values, bounds) in zip(self.traits, traits, strict=True):
            if why_no_bounds and bounds:
                where = cell(frame.iloc[:, position], int(bounds.cells.argmax()))
                raise ValueError(f"{where} is an interval. {why_no_bounds}")
            if why_no_gaps and np.isnan(values).any() and not self.reading(position).categories:
                where = cell(frame.iloc[:, position], int(np.isnan(values).argmax()))
                raise ValueError(f"{where} is empty (NaN). {why_no_gaps}")
        return Inputs.of(traits, self.encoded_covariates(frame))
