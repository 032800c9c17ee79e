"""Classes that answer in closed form, given each imputation of their rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Int

from jsetclass._engine import side_by_side
from jsetclass._progress import Progress
from jsetclass.models._likelihood import Likelihood, exact_likelihood
from jsetclass.models._predictor import Predictor, StandardRows, by_censoring
from jsetclass.models.conjugate._closed_form import ClosedForm
from jsetclass.models.conjugate.predictive._imputations import Imputations
from jsetclass.models.conjugate.predictive._means import Answer, Refiner, mean_of

MOST_GHK_PATHS = 16_384
ROUGH_IMPUTATIONS = 128


@dataclass(frozen=True, eq=False)
class Conjugate(Predictor):
    """It has each class's ``imputations``, or for complete normal rows the one ``closed_form``.

    ``counts`` are the classes' rows, which say whose errors matter most. In a class with one
    imputation only a new row's own cells are drawn, up to ``most_paths`` times.
    """

    counts: Int[np.ndarray, "N"]
    closed_form: ClosedForm | None = None
    imputations: tuple[Imputations, ...] = ()
    most_paths: int = MOST_GHK_PATHS

    def of_classes(self, own: slice) -> "Conjugate":
        """Those at one level. The ``counts`` are the same at each."""
        closed_form = self.closed_form and self.closed_form.take((own,))
        return replace(self, closed_form=closed_form, imputations=self.imputations[own])

    def rough(self) -> "Conjugate":
        """With few imputations, which will do for an average over many rows."""
        few = tuple(own.at_most(ROUGH_IMPUTATIONS) for own in self.imputations)
        return replace(self, imputations=few)

    def log_likelihood(self, rows: StandardRows, progress: Progress) -> Likelihood:
        if (classes := self.closed_form) is None:
            return self._means(self.imputations, rows, progress)

        def of_censored(rows: StandardRows) -> Likelihood:
            each = [Imputations.of_closed_form(classes, c) for c in range(len(self.counts))]
            return self._means(each, rows, progress)

        return by_censoring(
            rows, of_censored, lambda values: exact_likelihood(classes.log_likelihood(values))
        )

    def _means(
        self, classes: Sequence[Imputations], rows: StandardRows, progress: Progress
    ) -> Likelihood:
        def of_class(job: tuple[int, Int[np.ndarray, "m"], int]) -> Answer:
            c, index, count = job
            bounds = rows.bounds and rows.bounds.take(index)
            found = mean_of([classes[c]], rows.values[index], count, bounds)
            return Answer(index, np.array([c]), found, count)

        def estimate(
            index: Int[np.ndarray, "m"], counts: Int[np.ndarray, "m N"]
        ) -> Iterator[Answer]:
            jobs = (
                (c, index[own == count], count)
                for c, own in enumerate(counts.T)
                for count in np.unique(own[own > 0]).tolist()
            )
            return side_by_side(of_class, jobs)

        kept = np.array([len(own.root) for own in classes])
        work = Refiner(len(rows.values), self.counts, np.where(kept == 1, self.most_paths, kept))
        work.run(estimate, progress)
        return work.likelihood(np.zeros(work.log_f.shape, np.int8))
