"""Levels, such as ages, within which each class has a mean and a covariance of its own.

A class at one level is a *stratum*, and all fitting takes the strata for its classes. Those of one
level lie side by side: class c at level l is stratum l * N + c.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jsetclass import _checks as checks

MOST_LEVELS = 50


class Levels(NamedTuple):
    """A covariate's ``column`` holds each row's level, as a number below ``size``."""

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
