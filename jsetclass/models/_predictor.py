"""What answers new rows: ``Conjugate``, ``Draws``, ``Frequencies`` or ``Ensemble``.

A predictor is plain arrays, and is what a file holds. It needs no fitted rows and no sampler, so
it outlives the method that made it.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from jsetclass._progress import Progress
from jsetclass.models._likelihood import Likelihood, joined
from jsetclass.models.data import Bounds, Rows


class StandardRows(NamedTuple):
    """Covariates and measured traits in a model's own units, and the codes of categorical ones."""

    values: Rows
    bounds: Bounds | None = None
    codes: Float[np.ndarray, "n c"] | None = None

    def take(self, own: np.ndarray) -> "StandardRows":
        bounds = self.bounds and self.bounds.take(own).if_any()
        return StandardRows(
            self.values[own], bounds, None if self.codes is None else self.codes[own]
        )


class Predictor(Protocol):
    def log_likelihood(self, rows: StandardRows, progress: Progress) -> Likelihood:
        """Each row's predictive log density in each class, in standard units."""


def by_censoring(
    rows: StandardRows,
    of_censored: Callable[[StandardRows], Likelihood],
    of_others: Callable[[Rows], Likelihood],
) -> Likelihood:
    """For a predictor that has a quicker way with rows that hold no interval."""
    if rows.bounds is None:
        return of_others(rows.values)
    censored = rows.bounds.cells.sum(axis=1) > 0
    parts = [(censored, of_censored(rows.take(censored)))]
    if not censored.all():
        parts.append((~censored, of_others(rows.values[~censored])))
    return joined(parts)
