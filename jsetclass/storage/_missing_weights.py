"""Completing an ensemble of format 2, which has weights for its own rows' cases alone.

That release stacked the others when a row first lacked traits. They are stacked here in its way,
once, so that the answers stay what they were. It takes fitting, and so is no migration.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jsetclass._engine import one_blas_thread
from jsetclass.models.data import Rows
from jsetclass.models.ensemble import Ensemble
from jsetclass.models.ensemble._candidates import KNOWN
from jsetclass.models.ensemble._folds import FoldedRows, LearnersByFold, cases_for, thinned
from jsetclass.models.ensemble._stacking import best_weights, jackknife_deviations

FILLING_ROUNDS = 6
CENTRES = 1000


def _trial_rows(held: FoldedRows, case: int) -> Rows:
    """As many as that release could afford, by its own figures."""
    n_classes, n_missing = len(held.counts), held.d - case
    each = n_missing * held.d * (np.minimum(held.counts, CENTRES).sum() + n_missing * n_classes)
    most = min(10_000, 400_000 // n_classes, 2e9 / (each + 1))
    rows = held.rows[: max(int(most), 300)]
    return thinned(rows, held.d, case, np.arange(len(rows)))


def with_every_case(predictor: Any) -> Any:
    """A learner whose candidate is gone gets no weight in a new case."""
    if not isinstance(predictor, Ensemble):
        return predictor
    held, weights, deviations = predictor.held, dict(predictor.weights), dict(predictor.deviations)
    rows = {c: _trial_rows(held, c) for c in cases_for(held.d).tolist() if c not in weights}
    if not rows:
        return predictor
    known = np.isin(predictor.names, list(KNOWN))
    candidates = LearnersByFold(held, np.array(predictor.names)[known].tolist(), 0, FILLING_ROUNDS)
    among_all = np.eye(len(known))[known]
    with one_blas_thread():
        for case, trial in held.trials(rows, candidates, int).items():
            found = best_weights(*trial)
            weights[case] = found @ among_all
            deviations[case] = jackknife_deviations(trial.weights_by_fold(held, found)) @ among_all
    return replace(predictor, weights=weights, deviations=deviations)
