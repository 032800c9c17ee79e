"""Weights for missing traits in a model from format 2, which has those of its own rows alone.

They are found as that release found them, so that the model's answers stay what they were.
"""

import numpy as np
from jaxtyping import Float

from jsetclass._engine import one_blas_thread
from jsetclass._progress import Progress, stage
from jsetclass.models.data import Rows
from jsetclass.models.ensemble._candidates import names_for
from jsetclass.models.ensemble._folds import (
    WEIGHING_CELLS,
    WEIGHING_ROWS,
    FoldedRows,
    LearnersByFold,
    thinned,
)
from jsetclass.models.ensemble._split_error import jackknife_deviations
from jsetclass.models.ensemble._stacking import best_weights
from jsetclass.models.ensemble._tiles import MOST_CENTRES

FILLING_ROUNDS = 6
OPERATIONS = 2e9
FEWEST_ROWS = 300


def _trial_rows(held: FoldedRows, case: int) -> Rows:
    n_classes, n_missing = len(held.counts), held.d - case
    each = (
        n_missing * held.d * (np.minimum(held.counts, MOST_CENTRES).sum() + n_missing * n_classes)
    )
    most = min(WEIGHING_ROWS, WEIGHING_CELLS // n_classes, OPERATIONS / (each + 1))
    rows = held.rows[: max(int(most), FEWEST_ROWS)]
    return thinned(rows, held.d, case, np.arange(len(rows)))


def weights_from_held_rows(
    held: FoldedRows, names: list[str], cases: list[int], progress: Progress
) -> dict[int, tuple[Float[np.ndarray, "M"], Float[np.ndarray, "R M"]]]:
    """Each case's weights and their deviations. A learner whose candidate is gone sits out."""
    known = np.isin(names, names_for(held.d, 0))
    advance = stage(progress, "weights for missing traits", len(np.unique(held.fold)))
    candidates = LearnersByFold(held, np.array(names)[known].tolist(), 0, FILLING_ROUNDS)
    among_all = np.eye(len(known))[known]
    found = {}
    with one_blas_thread():
        rows = {case: _trial_rows(held, case) for case in cases}
        for case, trial in held.trials(rows, candidates, advance).items():
            weights = best_weights(*trial)
            deviations = jackknife_deviations(trial.weights_by_fold(held, weights))
            found[case] = weights @ among_all, deviations @ among_all
    return found
