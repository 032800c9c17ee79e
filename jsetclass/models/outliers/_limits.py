"""What a model knows of each trait by itself: its fences, and whether it enters a distance."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jsetclass._groups import group_numbers
from jsetclass.models.data import Bounds, Dataset, Rows, Scaling, evenly_spaced
from jsetclass.models.outliers._entry_errors import entry_errors
from jsetclass.models.outliers._fences import Fences, Values, fit_fences

# Enough to place a class's 5% quantile within about 0.07 sd.
ROWS_A_CLASS = 1000
# A trait is nearly constant if this share of the rows have one value. Its few other values would
# own the far end of every distance, so it is left to its fences.
NEARLY_CONSTANT = 0.9


class TraitLimits(NamedTuple):
    """All is in standard units.

    Attributes:
        fences: of each trait, around all classes.
        has: the traits that each class has a value of. A class is judged on those alone.
        in_distance: the traits that are not nearly constant.
        covariate_range: the least and greatest fitted value of each covariate. Beyond them a
            class's mean may rightly lie outside the fences, so the fences do not apply.
    """

    fences: Fences
    has: Bool[np.ndarray, "N d"]
    in_distance: Bool[np.ndarray, "d"]
    covariate_range: Float[np.ndarray, "2 q"]

    def reach(self, rows: Rows, bounds: Bounds | None) -> Float[np.ndarray, "n d"]:
        """How far out each value lies: 0 within some class's range, and 1 at the fence."""
        low, high = self.covariate_range
        covariates, traits = rows[:, : len(low)], rows[:, len(low) :]
        applies = ((low <= covariates) & (covariates <= high)).all(axis=1, keepdims=True)
        return np.where(applies, self.fences.reach(Values.of(traits, bounds)), 0)


def fit_limits(data: Dataset, points: Rows, scaling: Scaling, heavy: bool) -> TraitLimits:
    """``points`` are the data's rows with censored cells placed; ``heavy`` tails excuse more."""
    q = data.q
    sample = np.concatenate([own[evenly_spaced(len(own), ROWS_A_CLASS)] for own in data.members])
    sample.sort()
    rows, y = points[sample], data.y[sample]
    covariate_range = np.stack(
        [points[:, :q].min(axis=0, initial=np.inf), points[:, :q].max(axis=0, initial=-np.inf)]
    )
    zero = -scaling.centre[q:] / scaling.spread[q:]
    values = Values.of(rows[:, q:], data.bounds and data.bounds.take(sample))
    errors = entry_errors(values.point - zero, y, rows[:, :q], heavy)
    groups = None if data.clusters is None else group_numbers(data.clusters[sample], len(y))
    fences = fit_fences(values, errors, y, groups, zero)
    return TraitLimits(fences, _traits_of_classes(data), _varies(values.point), covariate_range)


def _traits_of_classes(data: Dataset) -> Bool[np.ndarray, "N d"]:
    """A class has a trait if it has a value of it at any level."""
    n_classes = len(data.class_counts)
    if data.is_complete:
        return np.ones((n_classes, data.d), bool)
    has = np.array([~data.missing[own].all(axis=0) for own in data.members])
    return has.reshape(-1, n_classes, data.d).sum(axis=0) > 0


def _varies(traits: Float[np.ndarray, "m d"]) -> Bool[np.ndarray, "d"]:
    """The traits that are not nearly constant; all of them, if there is no other."""
    seen = np.sum(~np.isnan(traits), axis=0)
    median = np.take_along_axis(np.sort(traits, axis=0), seen[None] // 2, axis=0)
    varies = np.sum(traits == median, axis=0) < NEARLY_CONSTANT * seen
    return varies if varies.any() else ~varies
