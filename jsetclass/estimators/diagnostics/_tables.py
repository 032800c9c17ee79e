"""Answers as data frames, with their statuses and their outliers marked."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from jsetclass import _checks as checks
from jsetclass._checks import listed
from jsetclass._class_trees import branch_names
from jsetclass._frames import set_names
from jsetclass.estimators._prediction import NewRows, Prediction, outlier_p_values, outliers_among
from jsetclass.estimators._records import Record
from jsetclass.estimators.diagnostics._monte_carlo_error import new_status
from jsetclass.estimators.inputs import Inputs
from jsetclass.models._state import ModelState, Outliers
from jsetclass.models.data import evenly_spaced

# The outlier p-value below which a row is marked, if there is no outlier_level.
MARKED_BELOW = 0.002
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


def prediction_table(record: Record, rows: NewRows, found: Prediction) -> pd.DataFrame:
    fit = record.fit
    X, _, likelihood, inputs = rows.scores
    proba, sets, outliers = found
    index = X.index if isinstance(X, pd.DataFrame) else None
    status = None if likelihood is None else new_status(rows)
    table = set_table(proba, sets, status, fit.classes, index)
    if outliers:
        table["outlier_p"] = outlier_p_values(record, rows)
    if outliers := outliers or outliers_among(record, rows, MARKED_BELOW):
        names = np.full(len(sets), "", object)
        names[outliers.found] = [str(fit.columns.name(position)) for position in outliers.oddest]
        table["stranger"], table["odd_trait"] = outliers.found, names
        warn_of_outliers(record, rows, outliers)
    if inputs:
        in_use = inputs.traits[:, fit.source.traits]
        table["traits_used"] = np.sum(~np.isnan(in_use), axis=1)
        if not fit.source.ranges and not _are_many(record, table["stranger"].to_numpy()):
            _warn_if_most_are_odd(record, fit.model_source.model, inputs)
    if record.tuning.tree:
        table["branch"] = branch_names(sets, record.tuning.branches)
    return table


def _warn(count: int, among: int, what: str, blamed: list[Any]) -> None:
    checks.warn(
        f"{count:,} of {among:,} rows {what}. The cause lies mostly in the "
        f"column{'s' * (len(blamed) > 1)} {listed(blamed, 12)}; check the units and placeholders "
        "there, or whether the rows are of another class"
    )


def warn_of_outliers(record: Record, rows: NewRows, outliers: Outliers | None) -> None:
    """A few are to be expected. Many show that something is wrong with the whole table."""
    if outliers is None or not _are_many(record, outliers.found):
        return
    level = record.settings.outlier_level or MARKED_BELOW
    blamed = record.fit.source.to_blame(record.fit.columns, rows.scores, outliers, level)
    what = f"are outliers, unlike every class{'' if rows.possible().all() else ' of class_prior'}"
    what += ", so their sets are " + (
        "empty" if record.settings.outlier_level else "not to be believed"
    )
    _warn(outliers.found.sum(), len(outliers.found), what, blamed)


def _warn_if_most_are_odd(record: Record, model: ModelState, inputs: Inputs) -> None:
    if len(inputs.traits) < FEWEST_FOR_ODD or (record.settings.outlier_level or 0) >= ODD_LEVEL:
        return
    some = evenly_spaced(len(inputs.traits), 1000)
    odd = some[model.outliers(*inputs.take(some), level=ODD_LEVEL).found]
    if len(odd) > len(some) / 2:
        what = (
            "that were checked lie far from every class, though few are marked as outliers, so "
            "their sets are not to be believed"
        )
        traits = model.traits_to_blame(*inputs.take(odd), level=ODD_LEVEL)
        _warn(len(odd), len(some), what, list(map(record.fit.columns.trait_name, traits)))


def _are_many(record: Record, found: Bool[np.ndarray, "n"]) -> bool:
    """Clearly more than a level lets through, when it is itself a little off."""
    count, n = found.sum(), len(found)
    usual = min(2 * (record.settings.outlier_level or MARKED_BELOW) + 0.01, 1.0)
    return count >= max(2, (usual + 0.04) * n) and special.bdtrc(count - 1, n, usual) < 1e-3
