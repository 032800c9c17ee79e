"""A test for each trait by itself: does a value lie far beyond the range of every class?

One distance over all traits is calibrated by the few worst fitted rows, whichever trait made them
so. These fences rest on quantiles, so that a wild row or a long-tailed trait blinds no other.

Each trait is seen in three *views*, in each of which a high value is suspect: as it is, negated,
and as minus its logarithm. The last finds a tenth of a positive value, which on the plain scale
lies only a little below its class.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse, special

from jsetclass._engine import map_rows
from jsetclass._groups import AS_THEY_STAND, Groups, fold_count, group_numbers, stratified_split
from jsetclass.models.data import Bounds, Dataset, Rows, Scaling, evenly_spaced, indices_by
from jsetclass.models.outliers._entry_errors import entry_errors

# A class's range leaves out this share of its values at each end.
TAIL = 0.05
# WIDTHS, MARGIN, MAY_PASS, WILD and LEAST_WIDTHS were chosen on the tables of
# benchmarks/outliers.py. The fence stands this many widths of the range beyond it, in each view.
WIDTHS = np.array([2.0, 2.0, 1.25])[:, None]
# A fence stands this many times as far out as the second furthest left-out value of its trait.
MARGIN = 1.25
# All fences move out together until no more than this share of left-out rows, or two, pass them.
MAY_PASS = 0.004
# A row this many times as far out as a fence is wild, and does not move it.
WILD = 3.0
# The outlier p-value at a fence. Beyond it, it falls with the square of the distance.
P_AT_FENCE = 0.002
# Unless a trait is skewed to the right, values near zero may be ordinary. Its fence in logs then
# stands at least this many plain widths out, which in a normal class is 3.3 sd.
LEAST_WIDTHS = 0.5
# A class's width is averaged with that of all classes, which counts as this many rows.
POOLED_ROWS = 4
FOLDS = 5


class CellValues(NamedTuple):
    """Traits in standard units. A censored cell has an expected ``point`` between its ends."""

    low: Float[np.ndarray, "n d"]
    point: Float[np.ndarray, "n d"]
    high: Float[np.ndarray, "n d"]

    @classmethod
    def of(cls, traits: Float[np.ndarray, "n d"], bounds: Bounds | None) -> "CellValues":
        if bounds is None:
            return cls(traits, traits, traits)
        low, high = (end[:, -traits.shape[1] :] for end in bounds)
        exact = np.isnan(low)
        return cls(np.where(exact, traits, low), traits, np.where(exact, traits, high))

    def take(self, rows: np.ndarray) -> "CellValues":
        return CellValues(*(part[rows] for part in self))


def _views(
    up: Float[np.ndarray, "n d"], down: Float[np.ndarray, "n d"], zero: Float[np.ndarray, "d"]
) -> Float[np.ndarray, "n 3 d"]:
    """``up`` is judged for being too high, and ``down`` for being too low."""
    with np.errstate(divide="ignore"):
        return np.stack([up, -down, -np.log(np.maximum(down - zero, 0))], axis=1)


class Fences(NamedTuple):
    """In each view, where the furthest class's range ends, and how far beyond that the fence is.

    An infinite ``length`` is no fence. ``zero`` is the user's 0 in standard units.
    """

    start: Float[np.ndarray, "3 d"]
    length: Float[np.ndarray, "3 d"]
    zero: Float[np.ndarray, "d"]

    def reach_by_view(self, values: CellValues) -> Float[np.ndarray, "n 3 d"]:
        """0 inside the classes' ranges, and 1 at the fence. An interval counts by its near end."""
        with np.errstate(invalid="ignore"):
            found = (_views(values.low, values.high, self.zero) - self.start) / self.length
        return np.fmax(found, 0)

    def reach(self, values: CellValues) -> Float[np.ndarray, "n d"]:
        """The furthest in any view. Only the few cells outside the ranges need working out."""
        start = np.where(np.isfinite(self.length), self.start, np.inf)
        in_logs = np.where(np.isfinite(start[2]), self.zero + np.exp(-start[2]), -np.inf)
        lowest = np.maximum(-start[1], in_logs)
        rows, traits = np.nonzero((values.high > start[0]) | (values.low < lowest))
        outside = CellValues(*(part[rows, traits][None] for part in values))
        reach = np.zeros(values.point.shape)
        own = Fences(self.start[:, traits], self.length[:, traits], self.zero[traits])
        reach[rows, traits] = own.reach_by_view(outside).max(axis=1)[0]
        return reach

    def p_values(
        self, traits: Float[np.ndarray, "n d"]
    ) -> tuple[Float[np.ndarray, "n"], Int[np.ndarray, "n"]]:
        """By the fences alone; and the trait in which each row lies furthest out."""

        def of_rows(rows: np.ndarray, _: None) -> tuple[np.ndarray, np.ndarray]:
            reach = self.reach(CellValues.of(rows, None))
            return p_beyond_fence(reach.max(axis=1)), reach.argmax(axis=1)

        return map_rows(of_rows, traits, None, 16 * traits.shape[1], using="numpy")


def p_beyond_fence(reach: Float[np.ndarray, "*cells"]) -> Float[np.ndarray, "*cells"]:
    """Inside the fence this test says nothing, and gives 1."""
    return np.where(reach > 1, P_AT_FENCE / np.clip(reach, 1, 1e100) ** 2, 1.0)


class _Ranges(NamedTuple):
    """The ends of each class's range in each trait, and its number of values."""

    low: Float[np.ndarray, "N d"]
    high: Float[np.ndarray, "N d"]
    size: Int[np.ndarray, "N d"]

    @classmethod
    def of(cls, values: Float[np.ndarray, "n d"], members: list[np.ndarray]) -> "_Ranges":
        """With under 21 values it is the whole range."""
        count = np.array([np.sum(~np.isnan(values[own]), axis=0) for own in members])
        last = np.maximum(count - 1, 0)
        skipped = (TAIL * last).astype(int)
        first = np.cumsum([0, *map(len, members[:-1])])[:, None]
        ordered = np.concatenate([np.sort(values[own], axis=0) for own in members])
        low, high = (np.take_along_axis(ordered, first + at, 0) for at in (skipped, last - skipped))
        return cls(low, high, count)

    def spans(self, zero: Float[np.ndarray, "d"]) -> Float[np.ndarray, "N 3 d"]:
        return _views(self.high, self.low, zero) - _views(self.low, self.high, zero)


def _widths(
    ranges: _Ranges, whole: Float[np.ndarray, "3 d"], zero: Float[np.ndarray, "d"]
) -> Float[np.ndarray, "N 3 d"]:
    """The width of each class's range. It is NaN where no class has two values.

    In a nearly constant trait, the ``whole`` span of its values gives the scale.
    """
    count = ranges.size[:, None]
    freedom = np.maximum(count - 1, 0)
    # Few rows span less than their class does; Blom's normal scores say how much less.
    end = special.ndtri(((TAIL * freedom).astype(int) + 0.625) / (count + 0.25))
    own = np.where(freedom > 0, ranges.spans(zero) * special.ndtri(TAIL) / end, 0)
    pooled = np.sum(own * freedom, axis=0) / freedom.sum(axis=0)
    pooled = np.where(pooled == 0, whole, pooled)
    return (own * freedom + POOLED_ROWS * pooled) / (freedom + POOLED_ROWS)


def _is_skewed(values: Float[np.ndarray, "n d"], y: Int[np.ndarray, "n"]) -> Bool[np.ndarray, "d"]:
    """Whether the classes' values are likelier as lognormal than as normal, by a factor of 20."""
    by_class = sparse.csr_array((np.ones(len(y)), (y, np.arange(len(y)))))
    seen = ~np.isnan(values)
    count = by_class @ seen

    def moments(view: Float[np.ndarray, "n d"]) -> tuple[np.ndarray, np.ndarray]:
        mean = by_class @ np.where(seen, view, 0) / count
        return mean, by_class @ np.where(seen, view - mean[y], 0) ** 2

    mean_log, of_logs = moments(np.log(values))
    ratio = np.log(moments(values)[1] / of_logs) / 2 - mean_log
    return np.sum(count * ratio, axis=0, where=np.isfinite(ratio)) > np.log(20)


def _resolution(points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "d"]:
    steps = np.diff(np.sort(points, axis=0), axis=0)
    return np.min(steps, axis=0, where=steps > 0, initial=np.inf)


def _fences_of(values: CellValues, y: Int[np.ndarray, "n"], zero: Float[np.ndarray, "d"]) -> Fences:
    """The fences that the classes' ranges give, before any calibration."""
    members = [own for own in indices_by(y, y.max() + 1) if len(own)]
    ranges = _Ranges.of(values.point, members)
    far_ends = ranges
    if not np.array_equal(values.low, values.high, equal_nan=True):
        far_ends = ranges._replace(
            low=_Ranges.of(values.low, members).low, high=_Ranges.of(values.high, members).high
        )
    ends = _views(far_ends.high, far_ends.low, zero)
    extremes = (np.fmin.reduce(values.point)[None], np.fmax.reduce(values.point)[None])
    with np.errstate(invalid="ignore", divide="ignore"):
        widths = _widths(ranges, _Ranges(*extremes, ranges.size).spans(zero)[0], zero)
        start = np.fmax.reduce(ends)
        fence = np.fmax.reduce(ends + WIDTHS * widths)

        plainly_low = -np.fmax.reduce(ends[:, 1] + LEAST_WIDTHS * widths[:, 1]) - zero
        lowest = np.exp(-fence[2])
        is_skewed = _is_skewed(values.point - zero, y)
        lowest = np.where(is_skewed, lowest, np.minimum(lowest, plainly_low))
        is_positive = ~(values.low <= zero).any(axis=0)
        # Below one step of the scale there is only a count of 0, or a value rounded to it.
        has_logs = is_positive & (lowest > _resolution(values.point))
        fence[2] = np.where(has_logs, -np.log(lowest), np.nan)
        usable = np.isfinite(fence) & (fence > start)
        return Fences(np.where(usable, start, 0), np.where(usable, fence - start, np.inf), zero)


def fit_fences(
    values: CellValues,
    errors: Bool[np.ndarray, "n d"],
    y: Int[np.ndarray, "n"],
    groups: Groups,
    zero: Float[np.ndarray, "d"],
) -> Fences:
    """Fences from labelled rows, moved out as far as those rows need when they are left out.

    ``errors`` marks the cells that look like entry errors, which are no part of any range.
    """
    clean = CellValues(*(np.where(errors, np.nan, part) for part in values))
    fences = _fences_of(clean, y, zero)
    count = min(FOLDS, fold_count(len(y), groups))
    if count < 3:
        return fences._replace(length=np.full_like(fences.length, np.inf))
    reach = np.empty((len(y), *fences.start.shape))
    for held in indices_by(stratified_split(y, groups, count, AS_THEY_STAND), count):
        others = np.delete(np.arange(len(y)), held)
        without = _fences_of(clean.take(others), y[others], zero)
        reach[held] = np.minimum(without.reach_by_view(values.take(held)), 1e100)

    of_clean = np.where(errors[:, None], 0, reach)
    by_trait = np.maximum(MARGIN * np.partition(of_clean, -2, axis=0)[-2], 1)
    of_rows = (reach / by_trait).max(axis=(1, 2))
    of_rows = np.sort(np.where(of_rows > WILD, 0, of_rows))[::-1]
    together = max(of_rows[max(int(MAY_PASS * len(y)), 2)], 1)
    return fences._replace(length=fences.length * by_trait * together)


# What a model knows of each trait by itself: its fences, and whether it enters a distance.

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
        return np.where(applies, self.fences.reach(CellValues.of(traits, bounds)), 0)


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
    values = CellValues.of(rows[:, q:], data.bounds and data.bounds.take(sample))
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
