"""Each row's likelihoods, as a fit on the other rows would give them, prior included."""

import numpy as np
from jaxtyping import Int

from jsetclass._groups import Groups
from jsetclass._progress import Progress
from jsetclass.models.folds._by_draws import FoldMethod, under_the_fitted_prior
from jsetclass.models.folds._in_closed_form import in_closed_form
from jsetclass.models.folds._priors import under_one_prior, under_own_priors
from jsetclass.models.folds._stand_in import StandIn
from jsetclass.models.predictive import Distance, Likelihood, Posterior
from jsetclass.models.prior import is_estimated
from jsetclass.models.rows import Rows


def leave_out(
    posterior: Posterior,
    method: FoldMethod | None,
    stand_in: StandIn | None,
    rows: Rows,
    y: Int[np.ndarray, "n"],
    counts: Int[np.ndarray, "N"],
    groups: Groups,
    progress: Progress,
) -> tuple[Likelihood, Distance | None]:
    """The likelihoods, and with a stand-in each row's distance from its own class.

    With no ``method``, the stand-in is the model. Otherwise draws answer under the fitted prior.
    They cannot be reweighted to a fold's own, so the stand-in supplies the difference.
    """
    honest = None
    if stand_in is not None:
        priors = under_own_priors(stand_in, groups, progress)
        honest = in_closed_form(stand_in, groups, priors)
    if method is None:
        assert honest is not None
        return Likelihood(honest.log_f, np.zeros(honest.log_f.shape, np.int8)), honest.distance
    found = under_the_fitted_prior(posterior, method, rows, y, counts, groups, progress)
    if stand_in is None or honest is None:
        return found, None
    if is_estimated(stand_in.given, stand_in.q):
        found.log_f[...] += honest.log_f
        found.log_f[...] -= in_closed_form(stand_in, groups, under_one_prior(stand_in)).log_f
    return found, honest.distance
