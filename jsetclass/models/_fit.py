"""From labelled rows to a fitted model and its left-out likelihoods, by the method that suits."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import ArrayLike
from jsetclass._choices import FamilyName, Inference, LeaveOut, NumPyroModel
from jsetclass._progress import Progress
from jsetclass.models import outliers
from jsetclass.models._fitted import Fitted
from jsetclass.models._forecast import Forecast, forecast
from jsetclass.models._labelled import Given, Labelled, categorical_columns, given_prior, labelled
from jsetclass.models._likelihood import Likelihood, exact_likelihood
from jsetclass.models._methods import METHODS
from jsetclass.models._model_view import Model
from jsetclass.models._request import Method, Request, checked_request, refuse_unknowns
from jsetclass.models._state import ModelState, closed_form_of, likelihood_in_user_units
from jsetclass.models.categories import (
    Frequencies,
    left_out_by_trait,
)
from jsetclass.models.conjugate import (
    Prior,
    in_user_units,
)
from jsetclass.models.data import (
    Bounds,
    Dataset,
    RawTable,
    as_table,
)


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
    joint: bool = False,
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
        joint: as in ``cross_validate``.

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
            family, inference, loo, chains, draws, warmup, seed, progress, prior is not None, joint
        )
        given, own_rows = (
            Given.of(as_table(X, covariates, bounds), y, groups, folds, across_hosts),
            slice(None),
        )
        named = categorical_columns(categorical, given.table, asked)
        refuse_unknowns(given.table.without(named), asked.family, inference)
        if across_hosts:
            same = (
                asked._replace(progress=None, model=None),
                prior,
                covariance_by,
                n_levels,
                named,
            )
            engine.same_on_all_hosts(False, settings=str(same))
            given, own_rows = given.of_all_hosts()
        rows = labelled(given, asked, named, (covariance_by, n_levels))
        data, request = rows.data, rows.request
        if on_forecast:
            on_forecast(forecast(data, request))
        standard = given_prior(prior, data, rows.scaling) if data.d else None
        method = request.method(not data.is_complete)
        fit_by = METHODS[method] if data.d or method is Method.ENSEMBLE else _without_measurements
        fitted, tests = fit_by(data, standard, request), None
        if fitted.conjugate and fitted.distance:
            tests = outliers.fit(
                fitted.conjugate,
                fitted.distance,
                rows.measured,
                rows.scaling,
                bool(on_entry_errors),
            )

    model = _model_of(rows, fitted, tests, standard, inference)
    as_given = own_rows if rows.order is None else np.argsort(rows.order)[own_rows]
    if on_entry_errors and tests:
        errors = np.zeros((data.n, rows.scaling.n_traits), bool)
        errors[:, rows.scaling.traits] = tests.errors
        on_entry_errors(errors[as_given])
    if on_outlier_p_values:
        own = tests.own_p_values(data) if tests else None
        on_outlier_p_values(_largest_p_values(model, rows.table, rows.y, own)[as_given])
    return Model(model), _left_out_of(rows, fitted).of_rows(as_given)


def _model_of(
    rows: Labelled, fitted: Fitted, tests: Any, given: Prior | None, asked: str
) -> ModelState:
    assert fitted.predictor is not None
    data, closed_form, health = rows.data, fitted.conjugate, fitted.health
    surrogate = None if closed_form_of(fitted.predictor) else closed_form
    return ModelState(
        family=rows.request.family,
        counts=data.class_counts,
        prior=in_user_units(closed_form.prior, rows.scaling) if closed_form else None,
        health=health.worst_of(data.levels.size) if health and data.levels else health,
        chains=rows.request.chains,
        scaling=rows.scaling,
        predictor=fitted.predictor,
        parameters=fitted.parameters,
        inference=rows.request.inference,
        asked=asked,
        surrogate=surrogate.for_new_rows() if surrogate else None,
        reference=tests.reference if tests else None,
        given=given,
        levels=data.levels if data.d else None,
        limits=tests.limits if tests else None,
        categories=rows.categories,
    )


def _left_out_of(rows: Labelled, fitted: Fitted) -> Likelihood:
    """In the user's units, and with the categorical traits, unless the method has read those."""
    assert fitted.left_out is not None
    data, found = rows.data, _by_class(fitted.left_out, rows.data)
    if fitted.predictor and fitted.predictor.reads_codes:
        return found._replace(log_f=found.log_f + rows.scaling.log_jacobian(data.rows, data.bounds))
    found = likelihood_in_user_units(found, data.rows, rows.scaling, data.bounds)
    return found if data.codes is None else found._replace(log_f=found.log_f + _of_categories(data))


def _of_categories(data: Dataset) -> Float[np.ndarray, "n N"]:
    """Their left-out likelihoods, whatever a row's level."""
    assert data.codes is not None
    count = len(data.class_counts)
    each = (left_out_by_trait(own, data.y % count, count, data.groups) for own in data.codes.T)
    return sum(each, np.zeros((data.n, count)))


def _without_measurements(data: Dataset, given: Prior | None, request: Request) -> Fitted:
    """The method for a table that has only categorical traits."""
    assert data.codes is not None
    count = len(data.class_counts)
    log_f = np.tile(_of_categories(data), data.n_classes // count)
    return Fitted(
        exact_likelihood(log_f), predictor=Frequencies.of(data.codes, data.y % count, count)
    )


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
