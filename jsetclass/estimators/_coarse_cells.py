"""Which cells of new rows the tuned costs cannot vouch for.

Those are the missing values, and the intervals that say less than the fitted rows' cells did, such
as those of a laboratory with a higher detection limit. Both get the b of a row without that trait.
"""

import numpy as np
from jaxtyping import Bool, Float

from jsetclass.estimators._records import Fit
from jsetclass.estimators.inputs import Inputs

# An interval is no coarser if the fitted cells inside it span this share of its rows themselves.
# So a limit that has moved past a few values changes nothing.
NEARLY_AS_WIDE = 0.8

Ends = Float[np.ndarray, "m 2"]


def _inside(cells: Ends, interval: Float[np.ndarray, "2"]) -> Bool[np.ndarray, "m"]:
    return (interval[0] <= cells[:, 0]) & (cells[:, 1] <= interval[1])


def _are_coarser(intervals: Ends, fitted: Ends) -> Bool[np.ndarray, "m"]:
    """A cell's width is counted in fitted cells that lie inside it, so that it needs no unit."""
    distinct, which = np.unique(fitted, axis=0, return_inverse=True)
    width = np.array([_inside(fitted, cell).sum() for cell in distinct])[which]
    distinct, which = np.unique(intervals, axis=0, return_inverse=True)
    within = (width[_inside(fitted, interval)] for interval in distinct)
    coarser = [len(own) > 0 and np.median(own) < NEARLY_AS_WIDE * len(own) for own in within]
    return np.array(coarser)[which]


def missing_for_costs(fit: Fit, rows: Inputs | None) -> Bool[np.ndarray, "n used"] | None:
    """Over the traits in use; ``None`` if there is no such cell."""
    if rows is None or fit.columns.traits is None:
        return None
    source, kept = fit.model_source, fit.folds.kept
    missing = source.missing(fit.columns, rows)
    if not rows.bounds or kept is None:
        return missing
    if missing is None:
        missing = np.zeros((len(rows.traits), len(source.model.traits)), bool)
    for j, trait in enumerate(source.model.traits):
        reading = fit.columns.reading(fit.columns.traits[trait])
        bounds = rows.bounds.take(np.s_[:, trait])
        with np.errstate(invalid="ignore"):
            written = bounds.cells & ~reading.rounded(bounds) & ~missing[:, j]
        if reading.ranks or not written.any():
            continue
        ends = kept.traits[:, [trait, trait]]
        if kept.bounds:
            own = kept.bounds.take(np.s_[:, trait])
            ends = np.where(own.cells[:, None], np.column_stack(own), ends)
        if fit.folds.missing is not None:
            ends = ends[~fit.folds.missing[kept.index, j]]
        missing[written, j] = _are_coarser(np.column_stack(bounds)[written], ends)
    return missing if missing.any() else None
