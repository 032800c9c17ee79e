"""A user's labelled table, checked and made into the ``Dataset`` that the methods take."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jsetclass import _checks as checks, _engine as engine
from jsetclass._groups import AS_THEY_STAND, Groups, by_first_appearance, group_numbers
from jsetclass._wording import setting
from jsetclass.models._request import (
    CUSTOM,
    Request,
    check_size,
)
from jsetclass.models.categories import (
    CategoricalTraits,
    checked_columns,
)
from jsetclass.models.conjugate import (
    Prior,
    at_each_level,
    in_standard_units,
)
from jsetclass.models.data import (
    Bounds,
    Dataset,
    Levels,
    RawTable,
    Scaling,
    Sizes,
    canonical_order,
    checked_levels,
    standardise,
    unscaled,
)
from jsetclass.models.sampling.custom import checked_model


class Given(NamedTuple):
    """The arguments of ``fit`` that have a value for each row."""

    table: RawTable
    y: Int[np.ndarray, "n"]
    groups: Any
    folds: Any

    @classmethod
    def of(cls, table: RawTable, y: Any, groups: Any, folds: Any, may_be_empty: bool) -> "Given":
        y, n = np.asarray(checks.class_numbers(y, 2**31 - 1)), len(table.values)
        if y.shape != (n,) or not (n or may_be_empty):
            raise ValueError(
                f"X has {n} rows and y shape {y.shape}; give at least one row, each with a class"
            )
        return cls(table, y, groups, folds)

    def of_all_hosts(self) -> tuple["Given", slice]:
        """And where this host's rows lie among them."""
        table = self.table
        engine.same_on_all_hosts(False, columns=table.values.shape[1], covariates=table.q)
        ends: Any = (None, None)
        if engine.gather_hosts(np.array(table.bounds is not None)).any():
            ends = table.bounds or np.full((2, *table.values.shape), np.nan)
        (values, low, high, *others), own_rows = engine.of_all_hosts(table.values, *ends, *self[1:])
        bounds = None if low is None else Bounds(low, high)
        return Given(RawTable(values, table.q, bounds), *others), own_rows


class Labelled(NamedTuple):
    """The rows in the fit's ``order``. ``measured`` is the ``table`` without its categories."""

    request: Request
    table: RawTable
    measured: RawTable
    y: Int[np.ndarray, "n"]
    order: Int[np.ndarray, "n"] | None
    data: Dataset
    scaling: Scaling
    categories: CategoricalTraits | None


def labelled(
    given: Given, asked: Request, categorical: Int[np.ndarray, "c"], by_level: tuple[Any, Any]
) -> Labelled:
    """``by_level`` is ``covariance_by`` and ``n_levels``."""
    (table, y, *_), measured = given, given.table.without(categorical)
    has_missing, n_classes = bool(np.isnan(measured.values).any()), int(y.max(initial=0)) + 1
    request = asked.settled(has_missing, bool(table.bounds))
    clusters = group_numbers(given.groups, len(y))
    groups = _left_out_together(clusters, given.folds, len(y))
    levels = _levels_of(table, *by_level, n_classes, request)
    width = table.values.shape[1] - len(categorical)
    check_size(n_classes * (levels.size if levels else 1), width, request)
    _refuse_empty_classes(y, n_classes)

    # A method that splits its rows at random must not depend on how they were sorted.
    splits = request.family in ("auto", "student") or has_missing or table.bounds
    order = canonical_order(table.values, y, groups) if splits and not request.model else None
    if order is not None:
        table, measured, y = table.take(order), measured.take(order), y[order]
        groups, clusters = (_in_order(labels, order) for labels in (groups, clusters))
    categories = CategoricalTraits.of(table, categorical, y, n_classes)
    values = measured.bounds.with_starts(measured.values) if measured.bounds else measured.values
    scaling = _scaling_of(measured._replace(values=values), request, levels)
    if not len(scaling.traits) and not categories:
        others = ", or no two rows share a category" if len(categorical) else ""
        raise ValueError(
            f"no trait varies between rows{others}; give at least one trait that can tell the "
            "classes apart"
        )
    strata = levels.strata(values, y) if levels else y
    counts = np.bincount(strata, minlength=n_classes * (levels.size if levels else 1))
    n_groups = None if groups is None else int(groups.max()) + 1
    data = Dataset(
        rows=scaling.apply(values),
        y=strata,
        d=len(scaling.traits),
        counts=counts,
        groups=groups,
        bounds=scaling.apply_to_bounds(measured.bounds),
        levels=levels,
        rounding=scaling.rounding(values),
        clusters=clusters,
        folds_are_given=given.folds is not None,
        order=None if order is None else AS_THEY_STAND,
        codes=categories.codes(table) if categories else None,
        sizes=Sizes(n_groups, of_a_class=int(counts.max())),
    )
    if request.model:
        model = checked_model(request.model, data.q, data.rows, None, n_classes * request.joint)
        request = request._replace(model=model)
    return Labelled(request, table, measured, y, order, data, scaling, categories)


def _scaling_of(table: RawTable, request: Request, levels: Levels | None) -> Scaling:
    """A custom model sees the user's own units."""
    values = table.values
    if request.family == CUSTOM:
        return unscaled(table.q, values.shape[1] - table.q)
    if levels:  # The level is no covariate of the means, and as a constant it is dropped.
        values = np.where(np.arange(values.shape[1]) == levels.column, 0, values)
    return standardise(values, table.q, table.bounds)


def categorical_columns(named: Any, table: RawTable, request: Request) -> Int[np.ndarray, "c"]:
    columns = checked_columns(named, table)
    if len(columns) and request.family == CUSTOM:
        raise ValueError(
            "categorical is for the built-in families; leave it out, and give those columns a "
            "dist.Categorical in your NumPyro model"
        )
    return columns


def given_prior(prior: Prior | None, data: Dataset, scaling: Scaling) -> Prior | None:
    """The user's prior, checked, in standard units and for each stratum."""
    if prior is None:
        return None
    if data.levels:
        prior = at_each_level(prior, data.levels.n_classes, data.levels.size)
    return in_standard_units(prior, scaling, data.n_classes)


def _in_order(labels: Groups, order: Int[np.ndarray, "n"]) -> Groups:
    return None if labels is None else by_first_appearance(labels[order])


def _left_out_together(groups: Groups, folds: Any, n: int) -> Groups:
    if folds is None:
        return groups
    if np.shape(folds) != (n,):
        raise ValueError(f"folds has shape {np.shape(folds)}; give one fold for each of {n} rows")
    folds = np.unique(folds, return_inverse=True)[1]
    if groups is not None and len(np.unique(groups * n + folds)) > groups.max() + 1:
        raise ValueError("a group has rows in several folds; give all its rows the same fold")
    return folds


def _refuse_empty_classes(y: Int[np.ndarray, "n"], n_classes: int) -> None:
    counts = np.bincount(y, minlength=n_classes)
    if (absent := np.flatnonzero(counts == 0)).size:
        raise ValueError(
            f"class {absent[0]} has no rows; number the classes that have rows 0, 1, 2, ..."
        )


def _levels_of(
    table: RawTable, column: int | None, n_levels: int | None, n_classes: int, request: Request
) -> Levels | None:
    if column is not None and request.family not in ("normal", "student"):
        whose = "your own NumPyro model" if request.family == CUSTOM else setting(family="auto")
        raise ValueError(
            f"{setting('covariance_by')} is for {setting(family='normal')} and 'student', not "
            f"{whose}; use one of those, or name that column in covariates"
        )
    return checked_levels(column, n_levels, table.values[:, : table.q], n_classes)
