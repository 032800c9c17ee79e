"""Each row's likelihoods, as a fit on the other rows would give them, prior included."""

from typing import NamedTuple

import numpy as np

from jsetclass._progress import Progress
from jsetclass.models._likelihood import Likelihood
from jsetclass.models._method import Posterior
from jsetclass.models.conjugate import Distance, is_estimated
from jsetclass.models.folds._in_closed_form import in_closed_form
from jsetclass.models.folds._interface import FoldMethod, Table
from jsetclass.models.folds._priors import under_one_prior, under_own_priors
from jsetclass.models.folds._stand_in import StandIn


class LeftOut(NamedTuple):
    likelihood: Likelihood
    distance: Distance | None  # of each row from its own class, by the stand-in
    posterior: Posterior


def leave_out(
    posterior: Posterior,
    method: FoldMethod | None,
    stand_in: StandIn | None,
    table: Table,
    progress: Progress,
) -> LeftOut:
    """With no ``method``, the stand-in is the model. Otherwise draws answer under the fitted prior.
    They cannot be reweighted to a fold's own, so the stand-in supplies the difference.
    """
    shift = None
    distance = None
    if stand_in is not None:
        effort = 0.0 if stand_in.only_for_distances else 1.0
        priors = under_own_priors(stand_in, table.groups, progress, effort)
        log_f, distance = in_closed_form(stand_in, table.groups, priors)
        if method is None:
            exact = Likelihood(log_f, np.zeros(log_f.shape, np.int8))
            return LeftOut(_by_class(exact, table), distance, posterior)
        if is_estimated(stand_in.given, stand_in.q) and not stand_in.only_for_distances:
            shift = log_f
            shift -= in_closed_form(stand_in, table.groups, under_one_prior(stand_in)).log_f
    assert method is not None
    found, better = method.left_out(table, shift, progress)
    return LeftOut(_by_class(found, table), distance, better or posterior)


def _by_class(found: Likelihood, table: Table) -> Likelihood:
    if table.levels is None:
        return found
    log_f, status, error = (table.levels.picked(x, table.y) for x in (*found, found.error))
    return Likelihood(log_f, status, error if found.error.flags.writeable else None, found.repaired)
