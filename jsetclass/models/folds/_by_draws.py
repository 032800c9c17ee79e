"""Folds from draws, all under the prior that the draws were made with.

Leaving rows out changes only the classes that they belong to. A first pass answers every fold as
cheaply as it can. The family's steps then take turns at the folds that remain.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from jsetclass._groups import Groups
from jsetclass._progress import Progress
from jsetclass.models.predictive import DOUBTFUL, Likelihood, Posterior
from jsetclass.models.rows import Rows, indices_by


class Fold(NamedTuple):
    """Class ``c`` without the rows ``left_out``, wanted at all the rows of their group."""

    c: int
    left_out: Int[np.ndarray, "own"]
    wanted: Int[np.ndarray, "group"]


# Writes its answers into the likelihood, and returns the folds that it could not settle.
Step: TypeAlias = Callable[[list[Fold], Likelihood], list[Fold]]


class FoldMethod(NamedTuple):
    """How a family leaves rows out. A row that is ``too_large`` a share of its class always goes
    on to the ``steps``, whatever the first pass made of it.
    """

    too_large: float
    steps: Sequence[Step]


def under_the_fitted_prior(
    posterior: Posterior,
    method: FoldMethod,
    rows: Rows,
    y: Int[np.ndarray, "n"],
    counts: Int[np.ndarray, "N"],
    groups: Groups,
    progress: Progress,
) -> Likelihood:
    """Each row's likelihoods under the posterior's prior, with its group or itself left out."""
    if groups is None:
        found = posterior.log_likelihood(rows, y, progress)
        unsettled = found.status[np.arange(len(y)), y] == DOUBTFUL
        unsettled |= (method.too_large * counts <= 1)[y]
        folds = [Fold(y[row[0]], row, row) for row in np.flatnonzero(unsettled)[:, None]]
    else:
        found = posterior.log_likelihood(rows, None, progress)
        folds = [
            Fold(c, group[y[group] == c], group)
            for group in indices_by(groups, groups.max() + 1)
            for c in np.unique(y[group])
        ]
    for step in method.steps:
        folds = step(folds, found)
    return found
