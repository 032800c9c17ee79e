"""From labelled rows to a fitted model and its left-out likelihoods, by the method that suits."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import ArrayLike
from jsetclass._choices import FamilyName, Inference, LeaveOut, NumPyroModel
from jsetclass._groups import AS_THEY_STAND, Groups, by_first_appearance, group_numbers
from jsetclass._progress import Progress
from jsetclass.models import conjugate, ensemble, gibbs, outliers
from jsetclass.models._fitted import Model
from jsetclass.models._forecast import Forecast, forecast
from jsetclass.models._likelihood import Likelihood, exact_likelihood
from jsetclass.models._method import (
    CUSTOM,
    Fitted,
    Method,
    Request,
    check_size,
    checked_request,
    refuse_unknowns,
)
from jsetclass.models._state import ModelState, closed_form_of, likelihood_in_user_units
from jsetclass.models.categories import (
    CategoricalTraits,
    Frequencies,
    checked_columns,
    left_out_by_trait,
)
from jsetclass.models.conjugate import (
    Prior,
    at_each_level,
    conjugate_or_surrogate,
    in_standard_units,
    in_user_units,
)
from jsetclass.models.data import (
    Bounds,
    Dataset,
    Levels,
    RawTable,
    Scaling,
    as_table,
    canonical_order,
    checked_levels,
    standardise,
    unscaled,
)
from jsetclass.models.sampling import built_in, custom

METHODS: dict[Method, Callable[[Dataset, Prior | None, Request], Fitted]] = {
    Method.ENSEMBLE: ensemble.fit,
    Method.CLOSED_FORM: conjugate.fit,
    Method.NUTS_ON_STATISTICS: built_in.fit,
    Method.NUTS: custom.fit,
    Method.GIBBS: gibbs.fit,
}


def fit(
    X: ArrayLike,
    y: ArrayLike,
    *,
    family: FamilyName | NumPyroModel = "normal",
    inference: Inference = "nuts",
    prior: Prior | None = None,
    covariates: ArrayLike | None = None,
    covariance_by: int | None = None,
    n_levels: int | None = None,
    bounds: Bounds | None = None,
    groups: ArrayLike | None = None,
    folds: ArrayLike | None = None,
    loo: LeaveOut = "importance",
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    seed: int = 0,
    progress: Progress = None,
    across_hosts: bool = False,
    on_forecast: Callable[[Forecast], Any] | None = None,
    on_entry_errors: Callable[[Bool[np.ndarray, "n d"]], Any] | None = None,
    categorical: Sequence[int] | np.ndarray = (),
    on_outlier_p_values: Callable[[Float[np.ndarray, "n"]], Any] | None = None,
) -> tuple[Model, Likelihood]:
    """Fit each class, and find every row's likelihoods with that row, or its group, left out.

    This is the model behind ``BayesSetClassifier``. It takes every kind of data, but does not run
    under ``jit``; ``cross_validate`` does. The default prior is estimated again for each fold.
    After sampling, check ``model.health.warning(names)``.

    Args:
        X: traits (n, d), with NaN for a missing value.
        y: class numbers (n,) from 0 to N - 1, each with at least one row.
        family: ``"normal"``, ``"student"``, a NumPyro model of one class's rows, or ``"auto"``.
            That is a stacked ensemble, which samples nothing, and whose log f is no density.
        inference: ``"nuts"``; ``"exact"``, for the normal family on complete rows; ``"gibbs"``, for
            the built-in families; or ``"auto"``, the closed form if there is one and otherwise
            Gibbs.
        prior: the prior of a built-in family. By default it is estimated from all classes.
        covariates: numbers (n, q) on which each class's mean depends linearly.
        covariance_by: the column of ``covariates`` that holds each row's level: 0, 1, 2 and so on.
            Each class then has a mean and a covariance for each level.
        n_levels: how many such levels there are, with rows or without.
        bounds: the cells of X that are known only to lie in an interval. A normal or Student-t fit
            is then by Gibbs, even with ``inference="nuts"``.
        groups: a label for each row, (n,). The rows of one group are left out together.
        folds: the same, for rows that are independent. Each group must lie in one fold.
        loo: ``"importance"`` reuses one set of draws, and ``"refit"`` draws afresh for every fold.
        chains: how many chains run for each class.
        draws: the draws of each chain. By default a class has 1,024 in all, and more if its chains
            or its probabilities need them.
        warmup: each chain's steps before its draws. The default depends on the family and sampler.
        seed: the same seed gives the same result on the same machine.
        progress: called with a stage's name, the amount just done, and the stage's total.
        across_hosts: if true, every process of a ``jax.distributed`` job calls this with its own
            rows. Each gathers all the rows, and gets the same model and the likelihoods of its own.
        on_forecast: called before the slow work, with a rough estimate of its ``seconds``.
        on_entry_errors: called with a mask (n, d) of the cells that look like entry errors. A
            custom model may expect any shape, so its rows are not searched.
        categorical: the columns of X that hold categories, numbered 0, 1, 2 and so on. A built-in
            family gives each a smoothed table of frequencies, and ``"auto"`` also weighs their
            dependence.
        on_outlier_p_values: called with each left-out row's largest outlier p-value, (n,). Above
            0.03 it is a lower bound. A custom model's rows are judged by the fit that has them.

    Returns:
        The model, and the left-out likelihoods (n, N).

    Examples:
        >>> X, y = [[0.1], [0.4], [0.2], [2.0], [2.4], [1.9]], [0, 0, 0, 1, 1, 1]
        >>> model, left_out = fit(X, y, inference="exact")
        >>> left_out.log_f.argmax(axis=1).tolist()
        [0, 0, 0, 1, 1, 1]
        >>> model.log_likelihood([[2.2]]).log_f.argmax(axis=1).tolist()
        [1]
    """
    with engine.on_all_hosts(across_hosts), engine.near(X):
        asked = checked_request(
            family, inference, loo, chains, draws, warmup, seed, progress, prior is not None
        )
        table = as_table(X, covariates, bounds)
        y, own_rows = _class_numbers(y, len(table.values), across_hosts), slice(None)
        named = _categorical_columns(categorical, table, asked)
        refuse_unknowns(table.without(named), asked.family, inference)
        if across_hosts:
            settings = (asked._replace(progress=None, model=None), prior, covariance_by, n_levels)
            engine.same_on_all_hosts(False, settings=str((*settings, named)), covariates=table.q)
            table, (y, groups, folds), own_rows = _of_all_hosts(table, y, groups, folds)
        measured = table.without(named)
        has_missing = bool(np.isnan(measured.values).any())
        request = asked.settled(has_missing, bool(table.bounds))
        clusters = group_numbers(groups, len(y))
        groups = _left_out_together(clusters, folds, len(y))
        n_classes = int(y.max(initial=0)) + 1
        levels = _levels_of(table, covariance_by, n_levels, n_classes, request)
        width = table.values.shape[1] - len(named)
        check_size(n_classes * (levels.size if levels else 1), width, request)
        _refuse_empty_classes(y, n_classes)

        # A method that splits its rows at random must not depend on how they were sorted.
        splits = request.family in ("auto", "student") or has_missing or table.bounds
        order = canonical_order(table.values, y, groups) if splits else None
        if order is not None:
            table, measured, y = table.take(order), measured.take(order), y[order]
            groups, clusters = (_in_order(labels, order) for labels in (groups, clusters))
        categories = CategoricalTraits.of(table, named, y, n_classes)
        codes = categories.codes(table) if categories else None
        data, scaling = dataset_of(measured, y, n_classes, request, groups, levels)
        data = replace(
            data,
            clusters=clusters,
            folds_are_given=folds is not None,
            order=None if order is None else AS_THEY_STAND,
            codes=codes,
        )
        if not data.d and not categories:
            cause = "no trait varies between rows" + ", or no two rows share a category" * bool(
                len(named)
            )
            raise ValueError(f"{cause}; give at least one trait that can tell the classes apart")
        if on_forecast:
            on_forecast(forecast(data, request))
        given = given_prior(prior, data, scaling) if data.d else None
        method = request.method(not data.is_complete)
        fit_by = METHODS[method] if data.d or method is Method.ENSEMBLE else _without_measurements
        fitted = fit_by(data, given, request)
        tests = None
        if fitted.conjugate and fitted.distance:
            tests = outliers.fit(
                fitted.conjugate, fitted.distance, measured, scaling, bool(on_entry_errors)
            )

    as_given = own_rows if order is None else np.argsort(order)[own_rows]
    if on_entry_errors and tests:
        errors = np.zeros((len(y), scaling.n_traits), bool)
        errors[:, scaling.traits] = tests.errors
        on_entry_errors(errors[as_given])
    closed_form = fitted.conjugate
    surrogate = None if closed_form_of(fitted.predictor) else closed_form
    model = ModelState(
        family=request.family,
        counts=data.class_counts,
        prior=in_user_units(closed_form.prior, scaling) if closed_form else None,
        health=fitted.health.worst_of(levels.size) if fitted.health and levels else fitted.health,
        chains=request.chains,
        scaling=scaling,
        predictor=fitted.predictor,
        parameters=fitted.parameters,
        inference=request.inference,
        asked=inference,
        surrogate=surrogate.for_new_rows() if surrogate else None,
        reference=tests.reference if tests else None,
        given=given,
        levels=levels if data.d else None,
        limits=tests.limits if tests else None,
        categories=categories,
    )
    if on_outlier_p_values:
        own = tests.own_p_values(data) if tests else None
        on_outlier_p_values(_largest_p_values(model, table, y, own)[as_given])
    left_out = _by_class(fitted.left_out, data)
    if request.family == "auto":
        left_out = left_out._replace(
            log_f=left_out.log_f + scaling.log_jacobian(data.rows, data.bounds)
        )
    else:
        left_out = likelihood_in_user_units(left_out, data.rows, scaling, data.bounds)
        for column in () if codes is None else codes.T:
            log_f = left_out.log_f + left_out_by_trait(column, y, n_classes, groups)
            left_out = left_out._replace(log_f=log_f)
    return Model(model), left_out.of_rows(as_given)


def _of_all_hosts(table: RawTable, *by_row: Any) -> tuple[RawTable, list[Any], slice]:
    engine.same_on_all_hosts(False, columns=table.values.shape[1])
    ends: Any = (None, None)
    if engine.gather_hosts(np.array(table.bounds is not None)).any():
        ends = table.bounds or np.full((2, *table.values.shape), np.nan)
    (values, low, high, *others), own_rows = engine.of_all_hosts(table.values, *ends, *by_row)
    return RawTable(values, table.q, None if low is None else Bounds(low, high)), others, own_rows


def _categorical_columns(named: Any, table: RawTable, request: Request) -> Int[np.ndarray, "c"]:
    columns = checked_columns(named, table)
    if len(columns) and request.family == CUSTOM:
        raise ValueError(
            "categorical is for the built-in families; leave it out, and give those columns a "
            "dist.Categorical in your NumPyro model"
        )
    return columns


def _without_measurements(data: Dataset, given: Prior | None, request: Request) -> Fitted:
    """The method for a table that has only categorical traits, whose folds are added afterwards."""
    assert data.codes is not None
    y = data.y % len(data.class_counts)  # whatever a row's level
    predictor = Frequencies.of(data.codes, y, len(data.class_counts))
    return Fitted(predictor, exact_likelihood(np.zeros((data.n, data.n_classes))))


def _in_order(labels: Groups, order: Int[np.ndarray, "n"]) -> Groups:
    return None if labels is None else by_first_appearance(labels[order])


def dataset_of(
    table: RawTable,
    y: Int[np.ndarray, "n"],
    n_classes: int,
    request: Request,
    groups: Groups = None,
    levels: Levels | None = None,
) -> tuple[Dataset, Scaling]:
    """The rows in standard units, and the way there. A custom model sees the user's own units."""
    values = table.bounds.with_starts(table.values) if table.bounds else table.values
    if request.family == CUSTOM:
        scaling = unscaled(table.q, values.shape[1] - table.q)
    elif levels:
        # The level is no covariate of the means, and as a constant it is dropped.
        without = np.where(np.arange(values.shape[1]) == levels.column, 0, values)
        scaling = standardise(without, table.q, table.bounds)
    else:
        scaling = standardise(values, table.q, table.bounds)
    if levels:
        y, n_classes = levels.strata(values, y), levels.size * n_classes
    data = Dataset(
        rows=scaling.apply(values),
        y=y,
        d=len(scaling.traits),
        counts=np.bincount(y, minlength=n_classes),
        groups=groups,
        bounds=scaling.apply_to_bounds(table.bounds),
        levels=levels,
        rounding=scaling.rounding(values),
    )
    return data, scaling


def given_prior(prior: Prior | None, data: Dataset, scaling: Scaling) -> Prior | None:
    """The user's prior, checked, in standard units and for each stratum."""
    if prior is None:
        return None
    if data.levels:
        prior = at_each_level(prior, data.levels.n_classes, data.levels.size)
    return in_standard_units(prior, scaling, data.n_classes)


def default_prior(X: Any, y: Int[np.ndarray, "n"], family: str) -> Prior:
    """The prior that ``fit`` estimates for these rows, with no sampling."""
    values = as_table(X, None).values
    scaling = standardise(values, 0)
    data = Dataset(scaling.apply(values), y, len(scaling.traits), np.bincount(y))
    return in_user_units(conjugate_or_surrogate(data, None, family == "student").prior, scaling)


def _largest_p_values(
    model: ModelState, table: RawTable, y: Int[np.ndarray, "n"], own: Float[np.ndarray, "n"] | None
) -> Float[np.ndarray, "n"]:
    """From each left-out row's p-value in its ``own`` class. The other classes have not seen it."""
    rows = np.arange(len(y)) if own is None else np.flatnonzero(own < outliers.SMALL_P)
    largest = np.ones(len(y)) if own is None else own.copy()
    if len(rows):
        some, q = table.take(rows), table.q
        bounds = some.bounds and some.bounds.take(np.s_[:, q:]).if_any()
        p = model.outlier_p_values(some.values[:, q:], some.values[:, :q] if q else None, bounds)
        if own is not None:
            p[np.arange(len(rows)), y[rows]] = own[rows]
        largest[rows] = p.max(axis=1)
    return largest


def _by_class(found: Likelihood, data: Dataset) -> Likelihood:
    """Of each row's likelihoods in all strata, those at its own level."""
    if data.levels is None:
        return found
    picked = partial(data.levels.picked, strata=data.y)
    error = picked(found.error) if found.has_errors else None
    return Likelihood(picked(found.log_f), picked(found.status), error, found.repaired)


def _class_numbers(y: Any, n: int, across_hosts: bool) -> Int[np.ndarray, "n"]:
    y = np.asarray(checks.class_numbers(y, 2**31 - 1))
    if y.shape != (n,) or not (n or across_hosts):
        raise ValueError(
            f"X has {n} rows and y shape {y.shape}; give at least one row, each with a class"
        )
    return y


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
        whose = "your own NumPyro model" if request.family == CUSTOM else "family='auto'"
        raise ValueError(
            f"covariance_by is for family='normal' and 'student', not {whose}; use one of those, "
            "or name that column in covariates"
        )
    return checked_levels(column, n_levels, table.values[:, : table.q], n_classes)
