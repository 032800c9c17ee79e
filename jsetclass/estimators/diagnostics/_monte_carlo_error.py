"""How well probabilities were computed: their Monte Carlo errors, statuses and warnings."""

import numpy as np
from jaxtyping import Float

from jsetclass import _checks as checks, models
from jsetclass._checks import listed
from jsetclass.estimators._prediction import NewRows
from jsetclass.estimators._records import Record


def _of_folds(record: Record) -> models.Likelihood | None:
    return record.fit.source.left_out(record.fit.folds.values)


def fold_status(record: Record) -> np.ndarray | None:
    found, tuned = _of_folds(record), record.tuning
    if not found or not tuned.weighing:
        return None
    return found.row_status(tuned.loo_proba, tuned.weighing.temperature)


def fold_errors(record: Record) -> Float[np.ndarray, "n N"]:
    found, tuned = _of_folds(record), record.tuning
    assert found and tuned.weighing
    return found.proba_error(tuned.loo_proba, tuned.weighing.temperature)


def _of_new_rows(rows: NewRows) -> tuple[models.Likelihood, float]:
    assert rows.scores.likelihood is not None and rows.populations.weighing is not None
    return rows.scores.likelihood, rows.populations.weighing.temperature


def new_status(rows: NewRows) -> np.ndarray:
    found, temperature = _of_new_rows(rows)
    return found.row_status(rows.proba(), temperature)


def new_errors(rows: NewRows) -> Float[np.ndarray, "n N"]:
    found, temperature = _of_new_rows(rows)
    return found.proba_error(rows.proba(), temperature)


def _warning(status: np.ndarray, kind: str) -> str | None:
    rows = np.flatnonzero(status == "doubtful")
    if not rows.size:
        return None
    return (
        f"{len(rows):,} of {len(status):,} {kind} are doubtful: Monte Carlo error may move a "
        f"probability by 0.03 or more (row {listed(rows.tolist())}, counting from 0). Their status "
        "marks them; check them for entry errors, or fit with more draws"
    )


def fold_warning(record: Record) -> str | None:
    if not (found := _of_folds(record)) or found.repaired:
        return None
    return _warning(np.asarray(fold_status(record)), "left-out rows")


def warn_if_doubtful(rows: NewRows) -> None:
    if rows.scores.likelihood is None or np.all(rows.scores.likelihood.repaired):
        return
    if warning := _warning(new_status(rows), "rows"):
        checks.warn(warning)
