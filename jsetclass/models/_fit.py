"""From labelled rows to a fitted model and its left-out likelihoods."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Int

from jsetclass import _engine as engine
from jsetclass._groups import Groups, group_numbers
from jsetclass._progress import Progress
from jsetclass.models._arguments import (
    check_across_hosts,
    check_levels,
    check_size,
    checked_inference,
    class_counts,
    class_numbers,
)
from jsetclass.models._fitted import Model, likelihood_in_user_units, recipe_for, refuse_unknowns
from jsetclass.models._forecast import Forecast, forecast
from jsetclass.models._likelihood import Likelihood
from jsetclass.models.augmented import fit_by_em
from jsetclass.models.conjugate import Prior, at_each_level, in_standard_units, in_user_units
from jsetclass.models.data import (
    Levels,
    RawTable,
    Scaling,
    as_table,
    checked_levels,
    indices_by,
    standardise,
    unscaled,
)
from jsetclass.models.families import Family, Inference, Training, chosen_family, settled
from jsetclass.models.folds import Table, leave_out
from jsetclass.models.outliers import reference_of


def _scaling_of(
    cells: RawTable, levels: Levels | None, family: Family, across_hosts: bool
) -> Scaling:
    table, q, bounds = cells
    if not family.elliptical:
        return unscaled(q, table.shape[1] - q)
    if levels:  # which is no covariate of the means, and as a constant is dropped
        table = np.where(np.arange(table.shape[1]) == levels.column, 0, table)
    scaling = standardise(table, q, across_hosts, bounds)
    if not len(scaling.traits):
        raise ValueError(
            "no trait varies between rows; give at least one that can tell the classes apart"
        )
    return scaling


def _fitted(
    cells: RawTable,
    y: Int[np.ndarray, "n"],
    counts: Int[np.ndarray, "N"],
    levels: Levels | None,
    groups: Groups,
    chosen: Family,
    how: Inference,
    prior: Prior | None,
    across_hosts: bool,
    on_forecast: Callable[[Forecast], Any] | None,
) -> tuple[Model, Likelihood]:
    """``fit``, on checked arguments."""
    table, q, bounds = cells
    table = bounds.with_starts(table) if bounds else table
    scaling = _scaling_of(RawTable(table, q, bounds), levels, chosen, across_hosts)
    d = len(scaling.traits)
    rows = scaling.apply(table)
    bounds = scaling.apply_to_bounds(bounds)
    sizes = counts
    if levels:
        y = levels.strata(table, y)
        sizes = np.bincount(y, minlength=levels.size * len(counts))
        prior = at_each_level(prior, len(counts), levels.size)
    if on_forecast and not across_hosts:
        censored = bounds.cells[:, -d:] if bounds else None
        on_forecast(forecast(rows[:, -d:], y, rows.shape[1] - d, groups, chosen, how, censored))

    given = None if prior is None else in_standard_units(prior, scaling, len(sizes))
    members = indices_by(y, len(sizes))
    recipe = recipe_for(given, levels)
    rounding = scaling.rounding(table)
    training = Training(rows, y, members, sizes, d, recipe, across_hosts, bounds, rounding)
    stand_in, posterior, health, folds = chosen.fit(training, how)
    left_out, distance, posterior = leave_out(
        posterior, folds, stand_in, Table(rows, y, sizes, groups, bounds, levels), how.progress
    )

    model = Model(
        family=chosen.name,
        counts=counts,
        prior=None,
        health=health.worst_of(levels.size) if health and levels else health,
        chains=how.chains,
        scaling=scaling,
        posterior=posterior,
        inference=how.method,
        asked=how.method,
        levels=levels,
    )
    if stand_in and distance:
        heavy = stand_in.nu is not None
        table = scaling.undo(stand_in.points(), table) if bounds else table
        model = replace(
            model,
            prior=in_user_units(stand_in.prior, scaling),
            stand_in=None if posterior.closed_form else stand_in.for_new_rows(),
            reference=reference_of(distance, table, y, q, groups, heavy, across_hosts),
            given=given,
        )
    return model, likelihood_in_user_units(left_out, rows, scaling, bounds)


def fit(
    X: Any,
    y: Any,
    *,
    family: str | Callable[..., Any] = "normal",
    inference: str = "nuts",
    prior: Prior | None = None,
    covariates: Any = None,
    covariance_by: int | None = None,
    n_levels: int | None = None,
    bounds: Any = None,
    groups: Any = None,
    loo: str = "importance",
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: int = 0,
    progress: Progress = None,
    across_hosts: bool = False,
    on_forecast: Callable[[Forecast], Any] | None = None,
) -> tuple[Model, Likelihood]:
    """Fit each class, and find every row's likelihoods with that row (or its group) left out.

    The default prior is estimated again for each fold. Check ``model.health.warning(names)``
    after sampling; the estimators do so for you.

    Args:
        X: traits (n, d), with NaN for a gap.
        y: class numbers 0..N-1, each with at least one row.
        family: ``"normal"``, ``"student"``, a NumPyro model of one class's rows, or ``"auto"``: a
            weighted product of simple densities, which samples nothing. Its log f is no density.
        inference: ``"nuts"``; ``"exact"``, for the normal family on complete rows; ``"gibbs"``, for
            the built-in families; or ``"auto"``: the closed form if there is one, and else Gibbs.
        covariates: numbers (n, q) on which each class's mean depends linearly.
        covariance_by: the column of ``covariates`` that holds each row's level, 0, 1, 2, ... Each
            class then has a mean and a covariance for each of ``n_levels``, with rows or not.
        bounds: ``Bounds(low, high)``, for cells of X that are known only to lie in an interval.
            Such a fit is by Gibbs, even with ``inference="nuts"``.
        groups: (n,); rows with the same value are left out together.
        loo: ``"importance"`` reuses one set of draws; ``"refit"`` draws afresh for every fold.
        draws, warmup: for each chain. The default warm-up depends on the family and sampler.
        progress: called with a stage's name, the amount just done, and the stage's total.
        across_hosts: every process of a ``jax.distributed`` job calls this with its own rows. All
            get the same model, and each the likelihoods of its own rows.
        on_forecast: called before the slow work, with a rough estimate of its ``seconds``.
    """
    with engine.on_all_hosts(across_hosts), engine.near(X):
        how = checked_inference(Inference(inference, loo, chains, draws, warmup, seed, progress))
        chosen = chosen_family(family, how, prior)
        table, q, bounds = cells = as_table(X, covariates, bounds)
        y = class_numbers(y, len(table), across_hosts)
        refuse_unknowns(cells, chosen.name, inference)
        has_missing = bool(np.isnan(table).any())
        how = settled(how, chosen, has_missing, bool(bounds))
        groups = group_numbers(groups, len(y))
        if across_hosts:
            check_across_hosts(
                chosen.has_closed_form and not has_missing and not bounds, groups, how
            )
            engine.same_on_all_hosts(
                False, settings=how[:-1], columns=table.shape[1], covariates=q, prior=str(prior)
            )
        if covariance_by is not None:
            check_levels(chosen, across_hosts)
        last = np.array(y.max(initial=-1))
        n_classes = int(engine.gather_hosts(last).max() if across_hosts else last) + 1
        levels = checked_levels(covariance_by, n_levels, table[:, :q], n_classes)
        check_size(n_classes * (levels.size if levels else 1), table.shape[1], chosen, how)
        counts = class_counts(y, n_classes, across_hosts)
        model, left_out = _fitted(
            cells, y, counts, levels, groups, chosen, how, prior, across_hosts, on_forecast
        )
    return replace(model, asked=inference), left_out


def default_prior(X: Any, y: Int[np.ndarray, "n"], family: str) -> Prior:
    """The prior that ``fit`` estimates for these rows, with no sampling."""
    table = as_table(X, None).table
    scaling = standardise(table, 0, across_hosts=False)
    members = indices_by(y, y.max() + 1)
    em = fit_by_em(scaling.apply(table), members, len(scaling.traits), family == "student", None)
    return in_user_units(em.prior, scaling)
