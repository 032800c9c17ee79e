"""The normal family by NUTS: a likelihood is a mean over draws, checked by the closed form."""

from functools import partial

import numpy as np
from jaxtyping import Float, Int

from jsetclass._progress import Progress
from jsetclass.models._likelihood import CLOSED_FORM, DOUBTFUL, Likelihood
from jsetclass.models._method import Fitted, Request
from jsetclass.models.conjugate import (
    ClosedForm,
    Conjugate,
    ConjugateFit,
    Prior,
    left_out,
    prior_shift,
)
from jsetclass.models.data import Dataset, indices_by
from jsetclass.models.draws import MIN_BEFORE_CLOSED_FORM, Draws, EllipticalDraws, normal_likelihood
from jsetclass.models.montecarlo._folds import (
    Fold,
    FoldEstimate,
    by_importance,
    pending_folds,
    with_estimates,
)
from jsetclass.models.montecarlo._normal import NormalProblems
from jsetclass.models.montecarlo._normal_large import folds_on_device, is_large
from jsetclass.models.montecarlo._nuts import Run, sample_classes
from jsetclass.models.montecarlo._refits import fresh_draws, refitted_estimate


def fit(data: Dataset, given: Prior | None, request: Request) -> Fitted:
    """The closed form supplies each fold's own prior, and any mean that has too few draws."""
    conjugate = ConjugateFit.of(data, given)
    closed_form = conjugate.closed_form()
    run = sample_classes(
        NormalProblems(closed_form, data.rows), data, request, refits=request.loo == "refit"
    )
    predictor = Draws(run.draws, Conjugate(data.class_counts, closed_form))

    if request.loo != "refit" and is_large(conjugate):
        folds, distance = folds_on_device(run.draws, closed_form, conjugate, request.progress)
        return Fitted(predictor, folds, run.health, conjugate, distance, run.draws)
    exact = left_out(conjugate, conjugate.under_own_priors(request.progress))
    drawn = _normal_folds(closed_form, run, exact.log_f, data, request)
    # The closed form has each fold's own prior already.
    log_f = drawn.log_f + np.where(drawn.status == CLOSED_FORM, 0, prior_shift(conjugate, exact))
    folds = Likelihood(log_f, drawn.status, drawn.error, repaired=True)
    return Fitted(predictor, folds, run.health, conjugate, exact.distance, run.draws)


def _normal_folds(
    closed_form: ClosedForm,
    run: Run,
    exact: Float[np.ndarray, "n N"],
    data: Dataset,
    request: Request,
) -> Likelihood:
    """A fold that the draws cannot carry takes its ``exact`` value, marked ``CLOSED_FORM``."""
    least = MIN_BEFORE_CLOSED_FORM
    first_pass = _level_by_level(run.draws, closed_form, exact, data, request.progress)
    folds = pending_folds(data, first_pass, request.loo == "refit")
    given_up: list[Fold] = []
    if request.loo == "refit":
        drawn = fresh_draws(run, folds, request.chains, request.progress)
        estimates = [refitted_estimate(own, data.rows, least) for own in drawn]
    else:
        estimates, given_up = by_importance(run.draws, data, folds, least)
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
    draws: EllipticalDraws,
    closed_form: ClosedForm,
    exact: Float[np.ndarray, "n N"],
    data: Dataset,
    progress: Progress,
) -> Likelihood:
    """The first pass. A kernel passes over classes that others outweigh, so it gets one level."""
    levels, own = data.levels, _own_classes(data)
    if levels is None:
        return normal_likelihood(
            draws, closed_form, data.rows, partial(np.take, exact, axis=0), progress, own
        )
    shape = (data.n, data.n_classes)
    log_f, status, error = np.zeros(shape), np.zeros(shape, np.int8), np.zeros(shape, np.float32)
    for level, rows in enumerate(indices_by(data.y // levels.n_classes, levels.size)):
        if len(rows):
            classes = levels.classes_at(level)
            within = None if own is None else own[rows] - classes.start
            at = (rows, classes)
            found = normal_likelihood(
                draws.of_classes(classes),
                closed_form.take((classes,)),
                data.rows[rows],
                partial(np.take, exact[at], axis=0),
                progress,
                within,
            )
            log_f[at], status[at], error[at] = found.log_f, found.status, found.error
    return Likelihood(log_f, status, error, repaired=True)
