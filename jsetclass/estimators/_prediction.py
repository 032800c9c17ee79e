"""A record's answers for new rows."""

from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jsetclass import models, tuning
from jsetclass.estimators._bars import Bars
from jsetclass.estimators._labels import set_names
from jsetclass.estimators._records import ClassifierSource, Fit, ModelSource, Record, proba_of


class Prediction(NamedTuple):
    """Only a model gives a ``status``, and only an outlier level asks for ``outlier_p``."""

    proba: Float[np.ndarray, "n N"]
    sets: Bool[np.ndarray, "n N"]
    status: Int[np.ndarray, "n N"] | None = None
    outlier_p: Float[np.ndarray, "n"] | None = None


def evidence_for(
    fit: Fit, X: Any, progress: bool
) -> tuple[Float[np.ndarray, "n N"], Int[np.ndarray, "n N"] | None]:
    """The evidence on each row and class, and its status if it has one."""
    if isinstance(fit.source, ClassifierSource):
        return fit.source.proba(fit.columns.ordered(X), fit.classes), None
    with closing(Bars()) as bars:
        arrays = fit.source.arrays(fit.columns, X)
        return fit.source.model.log_likelihood(*arrays, progress=bars if progress else None)


def predict(record: Record, X: Any, progress: bool) -> Prediction:
    fit = record.fit
    values, status = evidence_for(fit, X, progress)
    proba = proba_of(values, record.tuning.weighing)
    sets = record.decide(proba, fit.columns.cost_design(X))
    outlier_p = None
    if isinstance(fit.source, ModelSource) and record.settings.outlier_level is not None:
        outlier_p = fit.source.model.outlier_p_values(*fit.source.arrays(fit.columns, X)).max(
            axis=1
        )
        sets[outlier_p < record.settings.outlier_level] = False
    return Prediction(proba, sets, status, outlier_p)


def p_values(record: Record, proba: Float[np.ndarray, "n N"], X: Any) -> Float[np.ndarray, "n N"]:
    known, y, design = record.tuning_rows()
    rule = record.tuning.rule
    return tuning.p_values(
        proba,
        known,
        y,
        record.tuning.block_numbers,
        rule.eps,
        rule.criterion if rule.criterion in tuning.COVERAGE else "covered",
        rule.guarantee or "marginal",
        scale=record.tuning.costs.scale(record.fit.columns.cost_design(X)),
        calibration_scale=np.ravel(record.tuning.costs.scale(design)),
    )


def prediction_table(
    prediction: Prediction, classes: np.ndarray, index: Any = None
) -> pd.DataFrame:
    proba, sets, status, outlier_p = prediction
    columns = {"set": set_names(sets, classes), "set_size": sets.sum(axis=1)}
    columns["most_probable"] = classes[proba.argmax(axis=1)]
    columns |= {f"p_{label}": p for label, p in zip(classes, proba.T, strict=True)}
    if status is not None:
        columns["status"] = models.row_status(status, proba)
    if outlier_p is not None:
        columns["outlier_p"] = outlier_p
    return pd.DataFrame(columns, index=index)
