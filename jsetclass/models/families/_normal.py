"""Each class is multivariate normal."""

import numpy as np

from jsetclass.models.families._by_nuts import draw, fit_row_by_row
from jsetclass.models.families._interface import FittedFamily, Inference, Training
from jsetclass.models.folds import LARGE_FOLD, Downdate, FoldMethod, Refit, Reweigh, StandIn
from jsetclass.models.predictive import (
    MIN_BEFORE_CLOSED_FORM,
    TRUSTED,
    Exact,
    SampledWithClosedForm,
)
from jsetclass.models.prior import class_moments, completed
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
        stand_in = StandIn(rows, training.y, training.d, moments, prior, training.prior)
        exact = stand_in.closed_form()
        if inference.method == "exact":
            return FittedFamily(stand_in, Exact(exact), None, None)

        run = draw(NormalProblems(exact, rows), training, inference)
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
            folds = FoldMethod(0, [refit, downdate])
        else:
            reweigh = Reweigh(run.draws, rows, training.y, counts, least, thrifty=False)
            folds = FoldMethod(LARGE_FOLD, [reweigh, downdate])
        return FittedFamily(stand_in, SampledWithClosedForm(run.draws, exact), run.health, folds)
