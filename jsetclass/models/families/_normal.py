"""Each class is multivariate normal."""

import numpy as np

from jsetclass.models.families._by_nuts import draw, fit_row_by_row
from jsetclass.models.families._interface import FittedFamily, Inference, Training
from jsetclass.models.folds import LARGE_FOLD, Downdate, FoldMethod, Refit, Reweigh
from jsetclass.models.predictive import (
    CLOSED_FORM,
    MIN_BEFORE_CLOSED_FORM,
    TRUSTED,
    ClosedForm,
    Exact,
    SampledWithClosedForm,
)
from jsetclass.models.prior import class_moments, completed, prior_gram
from jsetclass.models.samplers import NormalProblems


class Normal:
    name = "normal"
    elliptical = True
    has_closed_form = True

    def fit(self, training: Training, inference: Inference) -> FittedFamily:
        rows = training.rows
        counts = training.counts
        if np.isnan(rows).any():
            return fit_row_by_row(training, inference, heavy=False)
        moments = class_moments(rows, training.members, counts, training.across_hosts)
        prior = completed(training.prior, moments, rows.shape[1] - training.d)
        gram = moments.gram + prior_gram(prior, moments.origin)
        exact = ClosedForm(moments.origin, gram, prior.df + counts, training.d)
        if inference.method == "exact":
            folds = FoldMethod(np.inf, [Downdate(exact, rows, TRUSTED)])
            return FittedFamily(prior, Exact(exact), None, folds)

        run = draw(NormalProblems(exact, rows), training, inference)
        least = MIN_BEFORE_CLOSED_FORM
        downdate = Downdate(exact, rows, CLOSED_FORM)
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
            folds = FoldMethod(0, [refit, downdate])
        else:
            reweigh = Reweigh(run.draws, rows, training.y, counts, least, thrifty=False)
            folds = FoldMethod(LARGE_FOLD, [reweigh, downdate])
        return FittedFamily(prior, SampledWithClosedForm(run.draws, exact), run.health, folds)
