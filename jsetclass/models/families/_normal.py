"""Each class is multivariate normal."""

import numpy as np

from jsetclass.models._likelihood import TRUSTED
from jsetclass.models.augmented import OneClass
from jsetclass.models.augmented.gibbs import Gibbs
from jsetclass.models.conjugate import ClosedForm, Exact, class_moments
from jsetclass.models.families._by_completions import fit_by_completions
from jsetclass.models.families._by_nuts import draw
from jsetclass.models.families._interface import FittedFamily, Inference, Training
from jsetclass.models.folds import ByDraws, Downdate, Refit, Reweigh, StandIn
from jsetclass.models.montecarlo import (
    LARGE_FOLD,
    MIN_BEFORE_CLOSED_FORM,
    NormalProblems,
    SampledWithClosedForm,
)


class Normal:
    name = "normal"
    elliptical = True
    has_closed_form = True
    samples = True

    def fit(self, training: Training, inference: Inference) -> FittedFamily:
        rows = training.rows
        counts = training.counts
        if training.bounds or np.isnan(rows).any():
            return fit_by_completions(training, inference, heavy=False)
        moments = class_moments(rows, training.members, counts, training.across_hosts)
        stand_in = StandIn.of_moments(
            moments, rows, training.y, training.d, training.prior, training.rounding
        )
        exact = stand_in.closed_form()
        if inference.method == "exact":
            return FittedFamily(stand_in, Exact(exact), None, None)
        if inference.method == "gibbs":
            return _with_direct_draws(stand_in, exact, inference)

        run = draw(NormalProblems(exact, rows), training, inference)
        posterior = SampledWithClosedForm(run.draws, exact)
        least = MIN_BEFORE_CLOSED_FORM
        downdate = Downdate(exact, rows)
        if inference.loo == "refit":
            refit = Refit(
                run,
                rows,
                inference.chains,
                least,
                TRUSTED,
                final=False,
                progress=inference.progress,
            )
            folds = ByDraws(posterior, 0, [refit, downdate])
        else:
            reweigh = Reweigh(run.draws, rows, training.y, counts, least, thrifty=False)
            folds = ByDraws(posterior, LARGE_FOLD, [reweigh, downdate])
        return FittedFamily(stand_in, posterior, run.health, folds)


def _with_direct_draws(stand_in: StandIn, exact: ClosedForm, inference: Inference) -> FittedFamily:
    """With nothing to complete, Gibbs draws from the posterior itself. Likelihoods are exact."""
    classes = [
        OneClass.of_posterior(c, exact.origin[c], exact.gram[c], df, exact.d)
        for c, df in enumerate(exact.df)
    ]
    draws, health = Gibbs(classes, inference.sampler(1), inference.progress).sample_classes()
    return FittedFamily(stand_in, Exact(exact, draws), health, None)
