"""Which labelled rows a model keeps, to choose b again for new rows that lack traits."""

from typing import Any

import numpy as np
from jaxtyping import Int

from jsetclass import models
from jsetclass._groups import Groups, by_first_appearance
from jsetclass.estimators._records import KeptRows
from jsetclass.estimators.inputs import Inputs

SAMPLED_ROWS = 2000
ADDED_ROWS = 2000
FEWEST_OF_A_CLASS = 20


def order_for(
    family: Any, rows: Inputs, y: Int[np.ndarray, "n"], groups: Groups
) -> Int[np.ndarray, "n"] | None:
    """The order in which the automatic family's rows are split and sampled."""
    if family != "auto":
        return None
    values = [rows.traits] if rows.covariates is None else [rows.covariates, rows.traits]
    return models.canonical_order(np.column_stack(values), y, groups)


def _chosen(y: Int[np.ndarray, "n"]) -> tuple[np.ndarray, np.ndarray]:
    """A random sample, with more rows of small classes; and which of them are of the sample."""
    n = len(y)
    rng = np.random.default_rng(0)
    sampled = rng.choice(n, min(n, SAMPLED_ROWS), replace=False)
    counts = np.bincount(y)
    wanted = np.minimum(counts, max(ADDED_ROWS // len(counts), FEWEST_OF_A_CLASS))
    short = wanted - np.bincount(y[sampled], minlength=len(counts))
    free = np.ones(n, bool)
    free[sampled] = False
    added = [
        rng.choice(np.flatnonzero(free & (y == c)), short[c], replace=False)
        for c in np.flatnonzero(short > 0)
    ]
    index = np.sort(np.concatenate([sampled, *added]))
    return index, ~free[index]


def rows_to_keep(
    model: models.Model, rows: Inputs, y: Int[np.ndarray, "n"], order: Int[np.ndarray, "n"] | None
) -> KeptRows | None:
    """Your own model takes no missing values, and so needs none."""
    if model.is_custom:
        return None
    if order is None:
        index, sampled = _chosen(y)
    else:
        index, sampled = _chosen(by_first_appearance(y[order]))
        index = order[index]
    traits, covariates, bounds = rows.take(index)
    traits = models.with_missing_drawn(model, traits, covariates, y[index], bounds)
    return KeptRows(index, sampled, traits, covariates, bounds and bounds.if_any())
