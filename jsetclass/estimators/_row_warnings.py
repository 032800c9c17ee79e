"""Warnings that the tuning rows cannot vouch for some new rows."""

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jsetclass import _checks as checks
from jsetclass._checks import listed
from jsetclass._wording import setting
from jsetclass.estimators._class_shares import Shares
from jsetclass.estimators._hidden_traits import rows_to_hide_in
from jsetclass.estimators._populations import Populations
from jsetclass.estimators._records import Record
from jsetclass.metrics._weights import weight_of_a_row
from jsetclass.tuning._allowance import rows_needed, too_heavy
from jsetclass.tuning._rule import COVERAGE

# Intervals whose widths add up to this leave about a fifth of a sample in the wrong class.
ROUGH_SHARES = 2.0


def warn_of_rough_shares(estimate: Shares | pd.DataFrame) -> None:
    if np.sum(estimate.high - estimate.low) > ROUGH_SHARES:
        checks.warn(
            "these rows say little about the class shares, so sets under "
            f"{setting(class_prior='estimate')} may miss more than delta; give more rows or a "
            f"species list, or use {setting(guarantee='per_class')}, which holds for any shares"
        )


def warn_of_new_rows(
    populations: Populations, tuned: list[Record], missing: Bool[np.ndarray, "n d"] | None
) -> None:
    """``tuned`` are the records of the populations' parts. Each kind of warning comes once."""
    record = populations.record
    if record.tuning.rule.criterion not in COVERAGE:
        return
    if missing is not None and (text := _too_few_kept(record)):
        checks.warn(text)
    if populations.shares is not None:
        for check in (_class_without_rows, _too_few_for_its_share):
            if text := next(filter(None, map(check, tuned)), None):
                checks.warn(text)


def _counts(record: Record) -> np.ndarray:
    y = (record.tuning.calibration or record.fit.folds).y
    return np.bincount(y, minlength=len(record.fit.classes))


def _too_few_kept(record: Record) -> str | None:
    """For rows that lack traits, b is chosen on the rows that the model has kept."""
    rows, rule = rows_to_hide_in(record), record.tuning.rule
    if rows.kept is None:
        return (
            "some rows lack traits and may be covered less often than the summary says: this model "
            "has kept no rows with which to widen their sets; fit it again"
        )
    counts, needed = _counts(record), rows_needed(rule)
    kept = np.bincount(rows.y[rows.kept.index], minlength=len(counts))
    short = (kept < needed) & (needed <= counts) & record.tuning.possible
    if rule.guarantee != "per_class" or not short.any():
        return None
    return (
        f"rows that lack traits get the class {listed(record.fit.classes[short])} in every set: "
        f"{setting(guarantee='per_class')} at {setting(delta=rule.delta)} needs {needed} rows a "
        f"class, and the model has kept {kept[short].min()}; "
        f"{'calibrate' if record.tuning.calibration else 'fit'} it again with these settings, and "
        "it will keep enough"
    )


def _class_without_rows(record: Record) -> str | None:
    absent = record.tuning.possible & (_counts(record) == 0)
    if not absent.any() or record.tuning.rule.guarantee == "per_class":
        return None
    return (
        f"class_prior gives {record.tuning.class_weights[absent].sum():.1%} to the class "
        f"{listed(record.fit.classes[absent])}, which has no rows to tune on, so its rows may be "
        f"missed at any rate; add rows of it, or use {setting(guarantee='per_class')} to keep it "
        "in every set"
    )


def _too_few_for_its_share(record: Record) -> str | None:
    tuned, counts = record.tuning, _counts(record)
    rule = tuned.rule
    weight = np.asarray(weight_of_a_row(tuned.class_weights, counts))
    heavy = np.flatnonzero(too_heavy(rule, weight))
    if not heavy.size or rule.guarantee == "per_class" or tuned.possible.sum() == 1:
        return None
    c = heavy[weight[heavy].argmax()]
    cause = (
        f"the class {listed(record.fit.classes[[c]])} has {tuned.class_weights[c]:.0%} of "
        f"class_prior but only {counts[c]} rows to tune on, too few for "
        f"{setting(delta=rule.delta)}"
    )
    if rule.guarantee:
        return f"{cause}, so it is in every set; add rows of it, or raise delta"
    return f"{cause}, so new rows may be missed far more often; use {setting(guarantee='marginal')}"
