"""The exact method: the closed form of the normal family on complete rows."""

import numpy as np

from jsetclass._arrays import namespace
from jsetclass._engine import float_type
from jsetclass.models._fitted import ClassPosteriors, Fitted
from jsetclass.models._likelihood import exact_likelihood
from jsetclass.models._request import Keeps, Request
from jsetclass.models.conjugate import (
    ConjugateFit,
    Prior,
    Sample,
    direct_draws,
    fitted,
    named_draws,
)
from jsetclass.models.data import Dataset, Standardiser

# Of each chain.
DIRECT_DRAWS = 1000


def _with_direct_draws(sample: Sample, request: Request) -> ClassPosteriors:
    own, xp = fitted(sample), namespace(sample)
    if xp is np:  # What a device's floats lose of the origin goes into the root.
        with np.errstate(over="ignore"):
            narrow = own.origin.astype(float_type())
        own = own.about(np.where(np.isfinite(narrow), narrow, own.origin))
    count = request.chains * (request.draws or DIRECT_DRAWS)
    units = Standardiser.as_they_are(sample.rows)._replace(kept=own.kept)
    draws = named_draws(direct_draws(own, count, request.key_data), None, own.origin, units)
    return ClassPosteriors(
        draws, xp.full((sample.n_classes, count), 1 / count, sample.rows.dtype), own
    )


def fit(data: Dataset, given: Prior | None, request: Request) -> Fitted:
    conjugate, found = ConjugateFit.of(data, given), Fitted()
    if request.leaves_out:
        folds = conjugate.folds(request.progress).left_out()
        found = Fitted(exact_likelihood(folds.log_f), conjugate=conjugate, distance=folds.distance)
    if request.keeps is Keeps.POSTERIOR:
        return found._replace(classes=_with_direct_draws(conjugate.sample(), request))
    if request.keeps is Keeps.PREDICTOR:
        return found._replace(predictor=conjugate.predictor())
    return found
