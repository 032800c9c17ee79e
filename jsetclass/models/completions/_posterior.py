"""A fitted family that predicts from completions."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jsetclass._progress import Progress
from jsetclass.models.completions._completions import Completions
from jsetclass.models.completions._means import Estimate, mean_of, whole_batches
from jsetclass.models.completions._refining import Refiner
from jsetclass.models.predictive import Draws, Likelihood
from jsetclass.models.rows import Rows


@dataclass(frozen=True, eq=False)
class Completed:
    """The draws serve only ``Model.draws``. ``counts`` say which errors matter most."""

    draws: Draws
    classes: tuple[Completions, ...]
    counts: Int[np.ndarray, "N"]
    closed_form = None

    def log_likelihood(self, rows: Rows, progress: Progress) -> Likelihood:
        def estimate(c: int, index: Int[np.ndarray, "m"], count: int) -> Estimate:
            return mean_of(self.classes[c], rows[index], count)

        # With one root, only a row's own gaps are ever drawn, and there is no end to those.
        kept = np.array([len(own.root) for own in self.classes])
        work = Refiner(
            len(rows), self.counts, np.where(kept == 1, whole_batches(self.draws.shape[1]), kept)
        )
        work.start(estimate, progress)
        work.refine(estimate, progress)
        return work.likelihood(np.zeros(work.log_f.shape, np.int8), work.error)

    def outlier_p_values(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        return self.draws.outlier_p_values(rows)
