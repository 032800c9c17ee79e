"""How each trait's cells are read: as numbers, rounded numbers, intervals or categories."""

import numbers
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jsetclass import _checks as checks
from jsetclass._checks import listed
from jsetclass._frames import as_numbers, cell, locate, positions, spelled_cells
from jsetclass._wording import setting
from jsetclass.estimators.inputs._categories import codes_in, distinct_values, has_categorical_type
from jsetclass.models import Bounds

# Below a detection limit that the cell does not give.
BELOW_LIMIT = "< LOD"

_LIMIT = r"(?:l?lo[dq]|[lmi]?dl|ld)"
_BELOW = r"(?:<=?|\u2264)\s*"
_UNPADDED = r"(?:0|[1-9]\d*)(?:[.,]\d+)?"
_UNSTATED = re.compile(rf"{_BELOW}{_LIMIT}|bdl|b\.d\.l\.?|blo[dq]", re.IGNORECASE)
_WITH_ENDS = [
    re.compile(rf"{_BELOW}{_LIMIT}\s*[=:(]?\s*(?P<high>[^()]+?)\)?", re.IGNORECASE),
    re.compile(rf"{_BELOW}(?P<high>.+)"),
    re.compile(r"(?:>=?|\u2265)\s*(?P<low>.+)"),
    re.compile(r"[(\[](?P<low>[^;]+?)\s*(?:;\s*|,\s+)(?P<high>[^;]+)[)\]]"),
    re.compile(r"[(\[](?P<low>[^,]+),(?P<high>[^,]+)[)\]]"),
    # A range such as 4-6. With a leading zero it is a date or a code.
    re.compile(rf"(?P<low>{_UNPADDED}) ?(?:-|\u2013|to) ?(?P<high>{_UNPADDED})"),
]


def interval_in(text: str, number: Callable[[str], float] = float) -> pd.Interval | str | None:
    """The interval that a text stands for, ``BELOW_LIMIT``, or ``None`` if it is neither.

    >>> interval_in("<0.01").right, interval_in(">= 5").left, interval_in("(1, 2]").length
    (0.01, 5.0, 1.0)
    >>> interval_in("4-6").mid
    5.0
    """
    text = text.strip()
    if _UNSTATED.fullmatch(text):
        return BELOW_LIMIT
    if not (match := next(filter(None, (form.fullmatch(text) for form in _WITH_ENDS)), None)):
        return None
    ends = {"low": "-inf", "high": "inf"} | match.groupdict()
    try:
        low, high = (float(x) if x.strip("+-") == "inf" else number(x) for x in ends.values())
    except ValueError:
        return None
    return pd.Interval(low, high) if low <= high and not np.isinf([low, high]).all() else None


def _ends(cell: Any) -> tuple[float, float]:
    if isinstance(cell, str) and not cell.replace(".", "").isdigit():
        cell = interval_in(cell)
        if isinstance(cell, str):
            return -np.inf, np.nan
    if isinstance(cell, pd.Interval) and pd.api.types.is_number(cell.left):
        return cell.left, cell.right
    return np.nan, np.nan


def interval_ends(column: pd.Series) -> tuple[np.ndarray, np.ndarray] | None:
    """Each cell's low and high end, if any cell has them.

    Both are NaN for other cells, and the high one alone for ``BELOW_LIMIT``.
    """
    if column.dtype.kind in "biuf":
        return None
    low, high = np.array([_ends(cell) for cell in column], float).T
    return None if np.isnan(low).all() else (low, high)


class Cells(NamedTuple):
    """One trait. An interval's ``value`` is only a mark: a rank, a middle or a limit."""

    values: Float[np.ndarray, "n"]
    bounds: Bounds | None = None


class Reading(NamedTuple):
    """What the fit settled for one trait.

    ``limit`` is what "< LOD" lies below: the user's, or else ``assumed`` to be the least value.
    So many fitted cells were written as ``intervals``, and of those so many as ``below_limit``.
    ``ranks`` are ordered categories, and ``categories`` have no order.
    """

    step: float = 0.0
    ranks: list[Any] | None = None
    limit: float = np.nan
    assumed: bool = True
    intervals: int = 0
    below_limit: int = 0
    categories: list[Any] | None = None

    @property
    def has_bounds(self) -> bool:
        return bool(self.step or self.ranks or self.intervals)

    @property
    def _has_scores(self) -> bool:
        """Whether the ranks are rising numbers, which then keep their unit and their spacing."""
        ranks = np.array(self.ranks)
        return ranks.dtype.kind in "iuf" and bool(np.all(ranks[1:] > ranks[:-1]))

    @property
    def places(self) -> Float[np.ndarray, "ranks"]:
        """Where each rank lies on the hidden scale."""
        return np.array(self.ranks if self._has_scores else range(len(self.ranks or ())), float)

    def read(self, column: pd.Series) -> Cells:
        if self.categories:
            return Cells(codes_in(column, self.categories))
        if self.ranks:
            return self.of_numbers(
                as_numbers(column) if self._has_scores else self._ranks_in(column)
            )
        if (ends := interval_ends(column)) is None:
            return self.of_numbers(as_numbers(column))
        low, high = ends
        written = ~np.isnan(low)
        values, rounded = self.of_numbers(as_numbers(column.astype(object).mask(written)))
        if (unstated := written & np.isnan(high)).any():
            high[unstated] = self._known_limit(column, int(unstated.argmax()))
        # An interval of no width is a number, and one with no ends a missing value.
        values = np.where((low == high) & np.isfinite(low), low, values)
        bounds = Bounds(low, high).without((low == high) | (np.isinf(low) & np.isinf(high)))
        values = np.where(bounds.cells, bounds.marks(), values)
        if rounded:
            bounds = Bounds(*np.where(written, bounds, rounded))
        return Cells(values, bounds.if_any())

    def of_numbers(self, values: Float[np.ndarray, "n"]) -> Cells:
        """What measuring these true values would tell. A rank's are those nearest to it."""
        if self.ranks:
            places = self.places
            cuts = np.concatenate([[-np.inf], (places[1:] + places[:-1]) / 2, [np.inf]])
            rank = np.searchsorted(cuts[1:-1], values)
            found = np.where(np.isnan(values), np.nan, [places[rank], cuts[rank], cuts[rank + 1]])
            return Cells(found[0], Bounds(*found[1:]).if_any())
        if not self.step:
            return Cells(values)
        half = np.maximum(self.step / 2, np.spacing(np.abs(values)))
        return Cells(values, Bounds(values - half, values + half).if_any())

    def rounded(self, bounds: Bounds) -> Bool[np.ndarray, "n"]:
        """Which cells are intervals only through the trait's resolution."""
        return np.isclose(bounds.high - bounds.low, self.step, atol=0)

    def as_given(self, cells: Cells) -> Any:
        """Undo ``read``. The ``values`` of intervals may lie anywhere inside them."""
        values, bounds = cells
        if self.categories:
            codes = np.nan_to_num(values, nan=-1).astype(int)
            return pd.Categorical.from_codes(codes, pd.Index(self.categories, object))
        if self.ranks:
            codes = positions(self.of_numbers(values).values, self.places)
            return pd.Categorical.from_codes(codes, self.ranks, ordered=True)
        if bounds is None:
            return values
        rounded = self.rounded(bounds)
        values = np.where(rounded, bounds.marks(), values)
        if not (written := np.flatnonzero(bounds.cells & ~rounded)).size:
            return values
        values = values.astype(object)
        values[written] = list(map(pd.Interval, *bounds.take(written)))
        return values

    def spelled(self, cells: Cells) -> list[Any]:
        """The cells for a reader, with intervals as text."""
        return spelled_cells(self.as_given(cells).tolist())

    def _ranks_in(self, column: pd.Series) -> Float[np.ndarray, "n"]:
        assert self.ranks
        known = column.notna().to_numpy()
        rank = np.full(len(column), np.nan)
        rank[known] = positions(column.to_numpy(object)[known], self.ranks)
        if (new := np.flatnonzero(rank < 0)).size:
            raise ValueError(
                f"{cell(column, new[0])}: {column.iloc[new[0]]!r} is not on this ordinal trait's "
                f"scale; use one of {listed(self.ranks, 20)}, or leave the cell empty"
            )
        return rank

    def _known_limit(self, column: pd.Series, row: int) -> float:
        if np.isnan(self.limit) and 0 < self.below_limit == self.intervals:
            return np.inf  # no fitted row had more to say, so the trait is not in use
        if np.isnan(self.limit):
            raise ValueError(
                f"{cell(column, row)} is {column.iloc[row]!r}, but no fitted number shows where "
                "that limit lies; write it in the cell, as in '<0.01', or fit with "
                f"{setting('detection_limit')}"
            )
        if self.assumed and not self.below_limit:
            checks.warn(assumed_limits({column.name: self}))
        return self.limit


def short(spelled: Any) -> str:
    return f"{spelled:g}" if isinstance(spelled, float) else str(spelled)


def assumed_limits(readings: Mapping[Any, Reading]) -> str:
    named = [f"{name} {reading.limit:g}" for name, reading in readings.items()]
    more = f" and {len(named) - 12} more" if len(named) > 12 else ""
    return (
        f"'{BELOW_LIMIT}' is taken as below the column's least fitted value "
        f"({', '.join(named[:12])}{more}); if you know the limits, fit with "
        f"{setting('detection_limit')}"
    )


def _by_trait(name: str, given: Any, frame: pd.DataFrame, traits: list[int]) -> dict[int, float]:
    """A setting that is one number for all traits, or a number for each of some."""
    if isinstance(given, numbers.Real):
        given = dict.fromkeys(frame.columns[traits], given)
    if given is not None and not isinstance(given, Mapping | pd.Series):
        raise ValueError(f"{name} is {given!r:.60}; give a number, or a dict of trait: number")
    found = {}
    for column, value in () if given is None else given.items():
        (position,) = locate(name, [column], frame)
        if position not in traits:
            raise ValueError(f"{name} names {column!r}, which is no numeric trait; leave it out")
        least = 0 if name == "resolution" else -np.inf
        if not isinstance(value, numbers.Real) or not least < float(value) < np.inf:
            kind = "positive number" if name == "resolution" else "number"
            raise ValueError(f"{name} is {value!r} for {column!r}; give a {kind}")
        found[position] = float(value)
    return found


class Takes(NamedTuple):
    """What a model takes, beside plain numbers.

    It may take ``categories``. Categories that are numbers or booleans stay numbers if it has
    ``only_numbers``, as a prior of the user's does. Ordered numbers stay so unless it has a
    ``hidden_scale`` on which ranks are intervals.
    """

    why_no_bounds: str | None
    hidden_scale: bool
    categories: bool
    only_numbers: bool


def _is_ordered(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.cat.ordered)


def _ranks_of(column: pd.Series, takes: Takes) -> list[Any] | None:
    if not _is_ordered(column):
        return None
    categories = column.cat.categories
    if isinstance(categories, pd.IntervalIndex) or len(categories) < 2:
        return None
    if not takes.hidden_scale and pd.to_numeric(categories, errors="coerce").notna().all():
        return None
    if takes.why_no_bounds:
        raise ValueError(f"the column {column.name!r} is an ordinal trait. {takes.why_no_bounds}")
    return categories.tolist()


def _is_a_measurement(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return not np.isnan(_ends(value)[0])
    return not isinstance(value, bool)


def _categories_of(column: pd.Series, takes: Takes) -> list[Any] | None:
    """Text among mostly numbers makes no categories. It is a slip, and will be reported."""
    is_declared = has_categorical_type(column)
    if (
        not takes.categories
        or _is_ordered(column)
        or not (is_declared or column.dtype.kind in "OU")
    ):
        return None
    try:
        values = distinct_values(column)
    except TypeError:  # a cell that cannot be hashed
        return None
    if not all(isinstance(value, str | numbers.Real) for value in values):
        return None
    measurements = sum(map(_is_a_measurement, values))
    if takes.only_numbers and not any(
        isinstance(x, str) and not _is_a_measurement(x) for x in values
    ):
        return None
    return values if values and (is_declared or 2 * measurements < len(values)) else None


def _learnt(column: pd.Series, step: float, limit: float | None) -> Reading:
    reading = Reading(step, limit=np.nan if limit is None else limit, assumed=limit is None)
    if ends := interval_ends(column):
        written = ~np.isnan(ends[0])
        unstated = written & np.isnan(ends[1])
        reading = reading._replace(intervals=int(written.sum()), below_limit=int(unstated.sum()))
        column = column.astype(object).mask(written)
    if limit is None:
        reading = reading._replace(limit=float(np.fmin.reduce(as_numbers(column))))
    return reading


def readings_of(
    frame: pd.DataFrame,
    traits: list[int],
    resolution: Any,
    detection_limit: Any,
    takes: Takes,
) -> list[Reading]:
    found = {}
    for position in traits:
        if categories := _categories_of(frame.iloc[:, position], takes):
            found[position] = Reading(categories=categories)
        elif ranks := _ranks_of(frame.iloc[:, position], takes):
            found[position] = Reading(ranks=ranks)
    numeric = [position for position in traits if position not in found]
    steps = _by_trait("resolution", resolution, frame, numeric)
    limits = _by_trait("detection_limit", detection_limit, frame, numeric)
    if steps and takes.why_no_bounds:
        raise ValueError(f"resolution makes each value an interval. {takes.why_no_bounds}")
    for position in numeric:
        column = frame.iloc[:, position]
        found[position] = _learnt(column, steps.get(position, 0.0), limits.get(position))
    return [found[position] for position in traits]
