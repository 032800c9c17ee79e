"""The fitted classes that a new row is compared with. Rows are in standard units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass._progress import Progress
from jsetclass.models._likelihood import Likelihood, joined
from jsetclass.models._method import Posterior
from jsetclass.models.augmented.imputations import Imputed, censored_in_closed_form
from jsetclass.models.conjugate import ClosedForm, placed_in_nearest
from jsetclass.models.data import Bounds, Rows
from jsetclass.models.outliers import OutlierScore, Reference, oddest_trait, traits_to_blame


def outline_of(posterior: Posterior, stand_in: ClosedForm | None) -> ClosedForm:
    if classes := posterior.closed_form or stand_in:
        return classes
    assert posterior.draws is not None
    return posterior.draws.outline()


class LevelClasses(NamedTuple):
    """All of a model's classes, at one level if it has levels."""

    posterior: Posterior
    stand_in: ClosedForm | None
    reference: Reference | None
    counts: Int[np.ndarray, "N"]

    @property
    def outlier_score(self) -> OutlierScore:
        return OutlierScore(outline_of(self.posterior, self.stand_in), self.reference)

    def log_likelihood(self, rows: Rows, bounds: Bounds | None, progress: Progress) -> Likelihood:
        posterior = self.posterior
        if bounds is None:
            return posterior.log_likelihood(rows, progress)
        if isinstance(posterior, Imputed):
            return posterior.log_likelihood(rows, progress, bounds)
        assert posterior.closed_form is not None
        censored = bounds.cells.sum(axis=1) > 0
        found = censored_in_closed_form(
            posterior.closed_form, self.counts, rows[censored], bounds.take(censored), progress
        )
        if censored.all():
            return found
        return joined(
            [(censored, found), (~censored, posterior.log_likelihood(rows[~censored], progress))]
        )

    def outlier_p_values(self, rows: Rows, bounds: Bounds | None) -> Float[np.ndarray, "n N"]:
        if self.reference is None and bounds is None:
            return self.posterior.outlier_p_values(rows)
        return self.outlier_score.p_values(rows, bounds)

    def oddest_of_outliers(
        self, rows: Rows, bounds: Bounds | None, level: float
    ) -> Int[np.ndarray, "n"]:
        """A trait for each row whose p-values are all below ``level``, and -1 for the others."""
        outlier_score = self.outlier_score
        rows = placed_in_nearest(outlier_score.classes, rows, bounds) if bounds else rows
        if self.reference is None:
            found = self.posterior.outlier_p_values(rows).max(axis=1) < level
        else:
            found = outlier_score.outliers(rows, level)
        oddest = np.full(len(rows), -1)
        oddest[found] = oddest_trait(outlier_score.classes, rows[found])
        return oddest

    def traits_to_blame(self, rows: Rows, bounds: Bounds | None, level: float) -> list[int]:
        outlier_score = self.outlier_score
        rows = placed_in_nearest(outlier_score.classes, rows, bounds) if bounds else rows
        return traits_to_blame(outlier_score, rows, level)
