"""Tests of each trait's range that need no model: before a fit, and for other classifiers."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._groups import Groups, group_numbers
from jsetclass.models.data import evenly_spaced, indices_by
from jsetclass.models.outliers._entry_errors import entry_errors
from jsetclass.models.outliers._fences import ROWS_A_CLASS, CellValues, Fences, fit_fences

# Fences take about a second for each million cells, so a larger table gives a sample of its rows.
MOST_CELLS = 500_000
FEWEST_ROWS = 10


def fences_around(
    traits: Float[np.ndarray, "n d"], y: Int[np.ndarray, "n"], groups: Groups, heavy: bool = False
) -> Fences:
    """In the data's own units. ``heavy`` tails excuse more."""
    n_classes, d = y.max() + 1, traits.shape[1]
    each = ROWS_A_CLASS
    if traits.size > MOST_CELLS:
        each = min(MOST_CELLS // (n_classes * d), ROWS_A_CLASS)
    if each < FEWEST_ROWS:  # the classes then share one range
        y, each = np.zeros_like(y), max(MOST_CELLS // d, ROWS_A_CLASS // 2)
    members = indices_by(y, y.max() + 1)
    rows = np.sort(np.concatenate([own[evenly_spaced(len(own), each)] for own in members]))
    groups = None if groups is None else group_numbers(groups[rows], len(rows))
    errors = entry_errors(traits[rows], y[rows], None, heavy)
    zero = np.zeros(traits.shape[1])
    return fit_fences(CellValues.of(traits[rows], None), errors, y[rows], groups, zero)


def gross_errors(
    traits: Float[np.ndarray, "n d"],
    y: Int[np.ndarray, "n"],
    covariates: Float[np.ndarray, "n q"] | None,
    groups: Groups,
    heavy: bool,
) -> Bool[np.ndarray, "n d"]:
    """The cells that lie absurdly far from their own class, and beyond the fences of all."""
    errors = entry_errors(traits, y, covariates, heavy)
    if (rows := np.flatnonzero(errors.any(axis=1))).size:
        errors[rows] &= (
            fences_around(traits, y, groups, heavy).reach(CellValues.of(traits[rows], None)) > 1
        )
    return errors
