"""From a caller's table to the ``Dataset`` that the methods take.

Its rows are in standard units, without the columns that carry nothing of their own. Inside
``models``, a row is v = (covariates, traits), and w = (1, v).
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jsetclass import _checks as checks
from jsetclass._arrays import namespace
from jsetclass._engine import map_rows
from jsetclass._groups import Groups
from jsetclass._indexing import indices_by
from jsetclass.models.data._censored import Bounds, checked_bounds
from jsetclass.models.data._collinear import columns_of, columns_of_incomplete, rounding_variance

Rows: TypeAlias = Float[np.ndarray, "n q+d"]

MOST_LEVELS = 50


class Scaling(NamedTuple):
    """Which columns of (covariates, traits) the model uses, and their centre and spread."""

    kept: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    n_covariates: int  # as the user gives them, before any is dropped
    n_traits: int

    @property
    def traits(self) -> np.ndarray:
        return self.kept[self.kept >= self.n_covariates] - self.n_covariates

    @property
    def covariates(self) -> np.ndarray:
        return self.kept[self.kept < self.n_covariates]

    def apply(self, table: Rows) -> Rows:
        def of_rows(rows: Rows, _: None) -> Rows:
            rows = (rows.T[self.kept] - self.centre[:, None]) / self.spread[:, None]
            # The clip keeps absurd values finite in float32; they are outliers of every class.
            return rows.clip(-1e30, 1e30, out=rows).T

        return map_rows(of_rows, table, None, 16 * len(self.kept), using="numpy")

    def apply_to_bounds(self, bounds: Bounds | None) -> Bounds | None:
        if bounds is None:
            return None
        low, high = (end[:, self.kept] for end in bounds)
        found = Bounds(*map(self.apply, bounds))
        # Rounding must not close an interval.
        above = np.maximum(found.high, found.low + 1e-12 * (1 + np.abs(found.low)))
        return Bounds(
            np.where(np.isinf(low), low, found.low), np.where(np.isinf(high), high, above)
        ).if_any()

    def rounding(self, table: Rows) -> Float[np.ndarray, "kept"]:
        """What the rounding of the table's floats can add to each standard column's variance."""
        mean = np.zeros(table.shape[1])
        mean[self.kept] = self.centre / self.spread
        return rounding_variance(table, mean)[self.kept]

    def undo(self, rows: Rows, table: Rows) -> Rows:
        """The ``table``, with these standard rows in its kept columns."""
        table = table.copy()
        table[:, self.kept] = self.centre + rows * self.spread
        return table

    def log_jacobian(self, rows: Rows, bounds: Bounds | None) -> Float[np.ndarray, "#n 1"]:
        """What turns a log density of standard rows into one in the user's units.

        The probability of an interval has no unit.
        """
        first = len(self.covariates)
        by_trait = -np.log(self.spread[first:, None])
        missing = np.isnan(rows[:, first:])
        if bounds:
            missing |= bounds.cells[:, first:]
        return ~missing @ by_trait if missing.any() else by_trait.sum(keepdims=True)


def unscaled(n_covariates: int, n_traits: int) -> Scaling:
    width = n_covariates + n_traits
    return Scaling(np.arange(width), np.zeros(width), np.ones(width), n_covariates, n_traits)


def standardise(table: Rows, n_covariates: int, bounds: Bounds | None = None) -> Scaling:
    """Mean 0 and variance 1 for each column that is neither constant nor a copy of earlier ones."""
    if bounds or np.isnan(table).any():
        kept, centre, spread, _ = columns_of_incomplete(table, bounds and bounds.one_sided)
    else:
        kept, centre, spread, _ = columns_of(table)
    at = np.flatnonzero(kept)
    return Scaling(at, centre[at], spread[at], n_covariates, table.shape[1] - n_covariates)


def with_constant(rows: Rows) -> Float[np.ndarray, "n p"]:
    """w = (1, v) for each row v."""
    return np.column_stack([np.ones(len(rows)), rows])


class RawTable(NamedTuple):
    """Covariates and traits side by side. The first q columns are the covariates."""

    values: Float[np.ndarray, "n q+d"]
    q: int
    bounds: Bounds | None

    def take(self, rows: Any) -> "RawTable":
        return RawTable(self.values[rows], self.q, self.bounds and self.bounds.take(rows))

    def without(self, traits: Int[np.ndarray, "some"]) -> "RawTable":
        """With zeros in these traits. As constants, ``standardise`` then leaves them out."""
        if not len(traits):
            return self
        values = self.values.copy()
        values[:, self.q + traits] = 0
        return self._replace(values=values)


def as_table(X: Any, covariates: Any, bounds: Any = None) -> RawTable:
    """Whatever X holds in a censored cell, the table has the interval's mark."""
    X = np.asarray(checks.numeric("X", X), np.float64)
    if X.ndim != 2 or X.shape[1] == 0:
        raise ValueError(f"X has shape {X.shape}; give a table of rows by traits")
    if bounds is not None and (bounds := checked_bounds(bounds, X.shape)):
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


class Sizes(NamedTuple):
    """What shapes a program: the number of groups, and bounds on the rows of one and of a class."""

    n_groups: int | None = None
    of_a_group: int = 1
    of_a_class: int | None = None


@dataclass(frozen=True, eq=False)
class Dataset:
    """Labelled rows, as every method takes them.

    A row is q covariates and then d traits, with NaN for a missing value. A censored cell holds
    some value within its ``bounds``. With ``levels``, the classes are the strata. The rows of one
    of the ``groups`` are left out together, and those of one of the ``clusters`` are dependent.
    The array functions' rows may be traced, and are in the user's units.
    """

    rows: Float[Any, "n q+d"]
    y: Int[Any, "n"]
    d: int
    counts: Int[Any, "N"]
    groups: Groups = None
    bounds: Bounds | None = None
    levels: Levels | None = None
    rounding: Float[np.ndarray, "q+d"] | float = 0.0  # as in ``Scaling.rounding``
    clusters: Groups = None
    folds_are_given: bool = False  # as the ``groups``, so that no method may merge them
    order: slice | None = None  # for ``stratified_split``, if the rows are in canonical order
    codes: Float[np.ndarray, "n c"] | None = None  # of categorical traits, which d leaves out
    is_standard: bool = True
    sizes: Sizes = field(default_factory=Sizes)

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

    @property
    def fold(self) -> Int[Any, "n"]:
        rows = namespace(self.y).arange(self.n, dtype=np.int32)
        return rows if self.groups is None else self.groups

    @cached_property
    def members(self) -> list[Int[np.ndarray, "m"]]:
        """The numbers of each class's rows."""
        return indices_by(self.y, self.n_classes)

    @cached_property
    def missing(self) -> Bool[np.ndarray, "n d"]:
        return namespace(self.rows).isnan(self.rows[:, self.q :])

    @cached_property
    def is_complete(self) -> bool:
        """Whether every cell is a number."""
        return not self.bounds and not np.isnan(self.rows).any()
