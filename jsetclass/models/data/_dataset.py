"""Labelled rows as the methods take them, and the checks on a caller's table."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jsetclass import _checks as checks
from jsetclass._groups import Groups
from jsetclass.models.data._censored import Bounds, checked_bounds
from jsetclass.models.data._indexing import indices_by
from jsetclass.models.data._scaling import Rows

MOST_LEVELS = 50


class RawTable(NamedTuple):
    """Covariates and traits side by side. The first q columns are the covariates."""

    values: Float[np.ndarray, "n q+d"]
    q: int
    bounds: Bounds | None


def as_table(X: Any, covariates: Any, bounds: Any = None) -> RawTable:
    """Whatever X holds in a bounded cell, the table has the interval's mark."""
    X = np.asarray(checks.numeric("X", X), np.float64)
    if X.ndim != 2 or X.shape[1] == 0:
        raise ValueError(f"X has shape {X.shape}; give a table of rows by traits")
    if bounds := checked_bounds(bounds, X.shape):
        X = np.where(bounds.cells, bounds.marks(), X)
    if np.isinf(X).any():
        row, column = np.argwhere(np.isinf(X))[0]
        raise ValueError(f"X is infinite in row {row}, column {column}; correct it, or make it NaN")
    if covariates is None:
        return RawTable(X, 0, bounds)
    covariates = checks.in_range("covariates", covariates)
    if covariates.ndim not in (1, 2) or len(covariates) != len(X):
        raise ValueError(
            f"covariates has shape {covariates.shape}; give one row for each of X's {len(X)}"
        )
    table = np.column_stack([covariates, X])
    q = table.shape[1] - X.shape[1]
    return RawTable(table, q, bounds and bounds.padded(q))


class Levels(NamedTuple):
    """Levels, such as ages, within which each class has a mean and a covariance of its own.

    A covariate's ``column`` holds each row's level, as a number below ``size``. A class at one
    level is a *stratum*: class c at level l is stratum l * N + c.
    """

    column: int
    size: int
    n_classes: int

    def of(self, table: Float[np.ndarray, "n width"]) -> Int[np.ndarray, "n"]:
        level = table[:, self.column]
        if (bad := np.flatnonzero(~np.isin(level, np.arange(self.size)))).size:
            raise ValueError(
                f"row {bad[0]} has the level {level[bad[0]]:g} in column {self.column} of the "
                f"covariates; number the levels 0 to {self.size - 1}, or fit with a larger n_levels"
            )
        return level.astype(int)

    def strata(
        self, table: Float[np.ndarray, "n width"], y: Int[np.ndarray, "n"]
    ) -> Int[np.ndarray, "n"]:
        return self.of(table) * self.n_classes + y

    def classes_at(self, level: int) -> slice:
        return slice(level * self.n_classes, (level + 1) * self.n_classes)

    def wanted(self, strata: Int[np.ndarray, "n"]) -> Bool[np.ndarray, "n S"]:
        """The strata that each row is compared with: those at its own level."""
        level = np.arange(self.size * self.n_classes) // self.n_classes
        return level[strata, None] == level

    def picked(
        self, by_stratum: Shaped[np.ndarray, "n S"], strata: Int[np.ndarray, "n"]
    ) -> Shaped[np.ndarray, "n N"]:
        n = len(strata)
        return by_stratum.reshape(n, self.size, -1)[np.arange(n), strata // self.n_classes]


def checked_levels(
    column: Any, size: Any, covariates: Float[np.ndarray, "n q"], n_classes: int
) -> Levels | None:
    """One level is no different from none."""
    if column is None:
        return None
    column = checks.whole("covariance_by", column, 0)
    if column >= covariates.shape[1]:
        raise ValueError(
            f"covariance_by is {column}, but covariates has {covariates.shape[1]} columns; give "
            "the number of the one that holds each row's level"
        )
    size = int(covariates[:, column].max()) + 1 if size is None else size
    if checks.whole("n_levels", size, 1) > MOST_LEVELS:
        raise ValueError(
            f"covariance_by has {size} levels, over the limit of {MOST_LEVELS}; number them "
            "0, 1, 2, ..., and merge some"
        )
    levels = Levels(column, size, n_classes)
    levels.of(covariates)
    return levels if size > 1 else None


@dataclass(frozen=True, eq=False)
class Dataset:
    """Labelled rows, as every method takes them.

    A row is q covariates and then d traits, with NaN for a missing value. A censored cell holds
    some value within its ``bounds``. With ``levels``, the classes are the strata.
    """

    rows: Rows
    y: Int[np.ndarray, "n"]
    d: int
    counts: Int[np.ndarray, "N"]  # on all hosts
    groups: Groups = None
    bounds: Bounds | None = None
    levels: Levels | None = None
    rounding: Float[np.ndarray, "q+d"] | float = 0.0  # as in ``Scaling.rounding``
    across_hosts: bool = False

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def q(self) -> int:
        return self.rows.shape[1] - self.d

    @property
    def n_classes(self) -> int:
        return len(self.counts)

    @property
    def class_counts(self) -> Int[np.ndarray, "classes"]:
        """The rows of each of the user's classes, at all levels together."""
        return self.counts.reshape(self.levels.size if self.levels else 1, -1).sum(axis=0)

    @cached_property
    def members(self) -> list[Int[np.ndarray, "m"]]:
        """The numbers of each class's rows."""
        return indices_by(self.y, self.n_classes)

    @cached_property
    def missing(self) -> Bool[np.ndarray, "n d"]:
        return np.isnan(self.rows[:, self.q :])

    @cached_property
    def is_complete(self) -> bool:
        """Whether every cell is a number."""
        return not self.bounds and not np.isnan(self.rows).any()
