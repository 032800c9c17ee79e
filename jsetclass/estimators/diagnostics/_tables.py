"""Answers as data frames, with their statuses and their outliers marked."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from jsetclass import _checks as checks, models
from jsetclass._checks import listed
from jsetclass.estimators._prediction import NewRows, Prediction
from jsetclass.estimators._records import ModelSource, Record
from jsetclass.estimators._settings import branch_names
from jsetclass.estimators.diagnostics._monte_carlo_error import new_status
from jsetclass.estimators.inputs import Columns, Inputs, set_names

# The outlier p-value below which a row is marked, if the user has set no outlier_level.
OUTLIER_LEVEL = 0.002
# Where the fitted rows had far outliers of their own, a row must be very odd to be marked. A whole
# table can still be plainly wrong: most of it lies beyond this milder level.
ODD_LEVEL = 0.05
FEWEST_FOR_ODD = 20


def set_table(
    proba: Float[np.ndarray, "n N"],
    sets: Bool[np.ndarray, "n N"],
    status: np.ndarray | None,
    classes: np.ndarray,
    index: Any = None,
) -> pd.DataFrame:
    columns = {"set": set_names(sets, classes), "set_size": sets.sum(axis=1)}
    columns["most_probable"] = classes[proba.argmax(axis=1)]
    columns |= {f"p_{label}": p for label, p in zip(classes, proba.T, strict=True)}
    if status is not None:
        columns["status"] = status
    return pd.DataFrame(columns, index=index)


def prediction_table(record: Record, X: Any, rows: NewRows, found: Prediction) -> pd.DataFrame:
    fit = record.fit
    proba, sets, outlier_p = found
    index = X.index if isinstance(X, pd.DataFrame) else None
    status = None if rows.likelihood is None else new_status(rows)
    table = set_table(proba, sets, status, fit.classes, index)
    if outlier_p is not None:
        table["outlier_p"] = outlier_p
    if isinstance(fit.source, ModelSource) and rows.inputs:
        model = fit.source.model
        level = record.settings.outlier_level
        outliers = outliers_among(model, fit.columns, rows.inputs, rows.possible(), level)
        table["stranger"] = outliers.found
        table["odd_trait"] = outliers.odd_trait
        table["traits_used"] = np.sum(~np.isnan(rows.inputs.traits[:, model.traits]), axis=1)
        if outliers.warning:
            checks.warn(outliers.warning)
    if record.tuning.tree:
        table["branch"] = branch_names(sets, record.tuning.branches)
    return table


class Marks(NamedTuple):
    found: Bool[np.ndarray, "n"]
    odd_trait: np.ndarray  # names; empty for other rows
    warning: str | None


def outliers_among(
    model: models.Model,
    columns: Columns,
    inputs: Inputs,
    possible: Bool[np.ndarray, "n N"],
    outlier_level: float | None,
) -> Marks:
    """The rows that are unlike every class that is ``possible`` for them."""

    def warning(rows: np.ndarray, among: int, level: float, what: str) -> str:
        traits = model.traits_to_blame(*inputs.take(rows), level=level)
        blamed = [columns.trait_name(i) for i in traits]
        where = f"column{'s' * (len(blamed) > 1)} {listed(blamed, 12)}"
        return (
            f"{len(rows):,} of {among:,} rows {what}, so their sets are not to be believed, "
            f"whatever their status. The cause lies mostly in the {where}; "
            "check the units and placeholders there, or whether the rows are of another class"
        )

    n = len(inputs.traits)
    level = outlier_level or OUTLIER_LEVEL
    found, oddest = model.strangers(*inputs, level=level, among=possible)
    names = np.full(n, "", object)
    names[found] = [str(columns.trait_name(i)) for i in oddest]
    if _are_many(found.sum(), n, level):
        what = f"are outliers, unlike every class{'' if possible.all() else ' of class_prior'}"
        return Marks(found, names, warning(np.flatnonzero(found), n, level, what))
    some = models.evenly_spaced(n, 1000)
    if n >= FEWEST_FOR_ODD and level < ODD_LEVEL:
        odd = some[model.strangers(*inputs.take(some), level=ODD_LEVEL).found]
        if len(odd) > len(some) / 2:
            what = "that were checked lie far from every class, though few are marked as outliers"
            return Marks(found, names, warning(odd, len(some), ODD_LEVEL, what))
    return Marks(found, names, None)


def _are_many(count: int, n: int, level: float) -> bool:
    """Clearly more than a level lets through, when it is itself a little off."""
    usual = min(2 * level + 0.01, 1.0)
    return count >= max(2, (usual + 0.04) * n) and special.bdtrc(count - 1, n, usual) < 1e-3
