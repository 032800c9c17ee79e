"""A fitted family that predicts from imputations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from jsetclass._progress import Progress
from jsetclass.models._likelihood import Likelihood
from jsetclass.models.augmented.imputations._imputations import Imputations
from jsetclass.models.augmented.imputations._means import Estimate, mean_of, whole_batches
from jsetclass.models.augmented.imputations._refining import Refiner
from jsetclass.models.conjugate import ClosedForm
from jsetclass.models.data import Bounds, Rows
from jsetclass.models.montecarlo import EllipticalDraws

MOST_GHK_PATHS = 16_384
ROUGH_IMPUTATIONS = 128


@dataclass(frozen=True, eq=False)
class Imputed:
    """The draws serve only ``Model.draws``. ``counts`` say which errors matter most."""

    draws: EllipticalDraws
    classes: tuple[Imputations, ...]
    counts: Int[np.ndarray, "N"]
    closed_form = None

    def of_classes(self, classes: slice) -> "Imputed":
        """With levels, ``counts`` are those of the classes, and so the same at each."""
        return Imputed(self.draws.of_classes(classes), self.classes[classes], self.counts)

    def rough(self) -> "Imputed":
        return replace(self, classes=tuple(own.at_most(ROUGH_IMPUTATIONS) for own in self.classes))

    def log_likelihood(
        self, rows: Rows, progress: Progress, bounds: Bounds | None = None
    ) -> Likelihood:
        terms = whole_batches(self.draws.shape[1])
        return _means(self.classes, self.counts, terms, rows, bounds, progress)

    def outlier_p_values(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        return self.draws.outlier_p_values(rows)


def censored_in_closed_form(
    classes: ClosedForm,
    counts: Int[np.ndarray, "N"],
    rows: Rows,
    bounds: Bounds,
    progress: Progress,
) -> Likelihood:
    """The likelihoods of censored rows, in classes that needed no imputing themselves."""
    each = [Imputations.of_closed_form(classes, c) for c in range(len(counts))]
    return _means(each, counts, MOST_GHK_PATHS, rows, bounds, progress)


def _means(
    classes: Sequence[Imputations],
    counts: Int[np.ndarray, "N"],
    terms: int,
    rows: Rows,
    bounds: Bounds | None,
    progress: Progress,
) -> Likelihood:
    """With one root only a row's own cells are drawn, and that may go on for so many ``terms``."""

    def estimate(c: int, index: Int[np.ndarray, "m"], count: int) -> Estimate:
        return mean_of(classes[c], rows[index], count, bounds=bounds and bounds.take(index))

    kept = np.array([len(own.root) for own in classes])
    work = Refiner(len(rows), counts, np.where(kept == 1, terms, kept))
    work.start(estimate, progress)
    work.refine(estimate, progress)
    return work.likelihood(np.zeros(work.log_f.shape, np.int8), work.error)
