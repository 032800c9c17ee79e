"""The paper's method: NUTS draws each class's parameters, and a likelihood is a mean over draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jsetclass import _checks as checks
from jsetclass._progress import Progress
from jsetclass.models._likelihood import CLOSED_FORM, DOUBTFUL, REFITTED, TRUSTED, Likelihood
from jsetclass.models._method import Fitted, Request
from jsetclass.models.conjugate import ConjugateFit, Prior, left_out, prior_shift
from jsetclass.models.data import Dataset, indices_by
from jsetclass.models.montecarlo._folds import (
    Fold,
    FoldEstimate,
    by_importance,
    pending_folds,
    with_estimates,
)
from jsetclass.models.montecarlo._mean import MIN_EFFECTIVE_DRAWS, Sampled
from jsetclass.models.montecarlo._normal import NormalProblems, SampledWithClosedForm
from jsetclass.models.montecarlo._normal_moments import MIN_BEFORE_CLOSED_FORM
from jsetclass.models.montecarlo._nuts import Run, sample_classes
from jsetclass.models.montecarlo._refits import fresh_draws, refitted_estimate
from jsetclass.models.montecarlo.custom import CustomDraws, CustomProblems

REPAIR_CHAINS = 2


def fit(data: Dataset, given: Prior | None, request: Request) -> Fitted:
    if request.model is None:
        return _fit_normal(data, given, request)
    return _fit_custom(data, request.model, request)


def _fit_normal(data: Dataset, given: Prior | None, request: Request) -> Fitted:
    """The closed form supplies each fold's own prior, and any mean that has too few draws."""
    conjugate = ConjugateFit.of(data, given)
    closed_form = conjugate.closed_form()
    run = sample_classes(
        NormalProblems(closed_form, data.rows), data, request, refits=request.loo == "refit"
    )
    posterior = SampledWithClosedForm(run.draws, closed_form)

    exact = left_out(conjugate, conjugate.under_own_priors(request.progress))
    drawn = _normal_folds(posterior, run, exact.log_f, data, request)
    # The closed form has each fold's own prior already.
    log_f = drawn.log_f + np.where(drawn.status == CLOSED_FORM, 0, prior_shift(conjugate, exact))
    folds = Likelihood(log_f, drawn.status, drawn.error, repaired=True)
    return Fitted(posterior, folds, run.health, conjugate, exact.distance)


def _normal_folds(
    posterior: SampledWithClosedForm,
    run: Run,
    exact: Float[np.ndarray, "n N"],
    data: Dataset,
    request: Request,
) -> Likelihood:
    """A fold that the draws cannot carry takes its ``exact`` value, marked ``CLOSED_FORM``."""
    least = MIN_BEFORE_CLOSED_FORM
    first_pass = _level_by_level(posterior, exact, data, request.progress)
    folds = pending_folds(data, first_pass, request.loo == "refit")
    given_up: list[Fold] = []
    if request.loo == "refit":
        drawn = fresh_draws(run, folds, request.chains, request.progress)
        estimates = [refitted_estimate(own, data.rows, least, TRUSTED) for own in drawn]
    else:
        estimates, given_up = by_importance(run.draws, data, folds, least, smooth=False)
    given_up += [own.fold for own in estimates if DOUBTFUL in own.status]
    estimates += [
        FoldEstimate(fold, exact[fold.wanted, fold.c], np.zeros(1), np.array([CLOSED_FORM]))
        for fold in given_up
    ]
    return with_estimates(first_pass, estimates)


def _own_classes(data: Dataset) -> Int[np.ndarray, "n"] | None:
    """What a first pass takes each row out of. It cannot take out whole groups."""
    return data.y if data.groups is None else None


def _level_by_level(
    posterior: SampledWithClosedForm,
    exact: Float[np.ndarray, "n N"],
    data: Dataset,
    progress: Progress,
) -> Likelihood:
    """The first pass. A kernel passes over classes that others outweigh, so it gets one level."""
    levels, own = data.levels, _own_classes(data)
    if levels is None:
        return posterior.by_draws(data.rows, own, partial(np.take, exact, axis=0), progress)
    shape = (data.n, data.n_classes)
    log_f, status, error = np.zeros(shape), np.zeros(shape, np.int8), np.zeros(shape, np.float32)
    for level, rows in enumerate(indices_by(data.y // levels.n_classes, levels.size)):
        if len(rows):
            classes = levels.classes_at(level)
            within = None if own is None else own[rows] - classes.start
            at = (rows, classes)
            found = posterior.of_classes(classes).by_draws(
                data.rows[rows], within, partial(np.take, exact[at], axis=0), progress
            )
            log_f[at], status[at], error[at] = found.log_f, found.status, found.error
    return Likelihood(log_f, status, error, repaired=True)


def _fit_custom(data: Dataset, model: Callable[..., Any], request: Request) -> Fitted:
    """With no closed form, a fold that importance sampling cannot carry is drawn afresh."""
    run = sample_classes(CustomProblems(model, data), data, request, refits=request.loo == "refit")
    assert isinstance(run.draws, CustomDraws)
    first_pass = Sampled(run.draws).by_draws(data.rows, _own_classes(data), request.progress)
    folds = pending_folds(data, first_pass, request.loo == "refit")
    if request.loo == "refit":
        estimates = _refitted(run, data, folds, request.chains, TRUSTED, request.progress)
    else:
        estimates, folds = by_importance(run.draws, data, folds, MIN_EFFECTIVE_DRAWS, smooth=True)
        chains = min(request.chains, REPAIR_CHAINS)
        estimates += _refitted(run, data, folds, chains, REFITTED, request.progress)
    return Fitted(Sampled(run.draws.for_later()), with_estimates(first_pass, estimates), run.health)


def _refitted(
    run: Run, data: Dataset, folds: list[Fold], chains: int, status: int, progress: Progress
) -> list[FoldEstimate]:
    estimates = []
    unhealthy = 0
    for drawn in fresh_draws(run, folds, chains, progress):
        estimates.append(
            refitted_estimate(drawn, data.rows, MIN_EFFECTIVE_DRAWS, status, bridge_to=run.draws)
        )
        unhealthy += not drawn.is_healthy
    if unhealthy > len(folds) / 10:
        checks.warn(
            f"NUTS failed its checks in {unhealthy} of {len(folds)} refitted folds, whose rows "
            "are marked doubtful; raise draws and warmup"
        )
    return estimates
