"""Which labelled rows a model keeps, to choose b again for new rows that lack traits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._groups import Groups, by_first_appearance, shuffled
from jsetclass.estimators.inputs import Inputs
from jsetclass.models._hidden_traits import with_missing_drawn
from jsetclass.models._state import ModelState
from jsetclass.models.data import Bounds, canonical_order, rank_in_class

SAMPLED_ROWS = 2000
ADDED_ROWS = 2000
FEWEST_OF_A_CLASS = 20
# A guarantee by class chooses each b from one class's rows. The reserve has so many of each, or if
# that is more, this many times the fewest that the guarantee needs.
RESERVE_OF_A_CLASS = 500
TIMES_NEEDED = 5
# That is cut to this many numbers in all, as far as the guarantee allows.
RESERVE_NUMBERS = 4_000_000


@dataclass(frozen=True, eq=False)
class KeptRows:
    """Some labelled rows themselves, for choosing b again where a new row lacks traits.

    Those that are not ``sampled`` at random were added so that small classes have enough. Missing
    values and intervals are filled by draws; the evidence's ``missing`` marks the former. The
    ``learners`` are those of the predictor's ``by_fold``, if it has any.
    """

    index: Int[np.ndarray, "m"]
    sampled: Bool[np.ndarray, "m"]
    traits: Float[np.ndarray, "m d"]
    covariates: Float[np.ndarray, "m q"] | None
    bounds: Bounds | None = None
    learners: Any = None

    @property
    def inputs(self) -> Inputs:
        return Inputs(self.traits, self.covariates, self.bounds)


def order_for(
    family: Any, rows: Inputs, y: Int[np.ndarray, "n"], groups: Groups
) -> Int[np.ndarray, "n"] | None:
    """The order in which the automatic family's rows are split and sampled."""
    if family != "auto":
        return None
    values = [rows.traits] if rows.covariates is None else [rows.covariates, rows.traits]
    return canonical_order(np.column_stack(values), y, groups)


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


def _kept(
    model: ModelState, rows: Inputs, y: np.ndarray, index: np.ndarray, sampled: np.ndarray
) -> KeptRows:
    traits, covariates, bounds = rows.take(index)
    traits = with_missing_drawn(model, traits, covariates, y[index], bounds)
    return KeptRows(index, sampled, traits, covariates, bounds and bounds.if_any())


def rows_to_keep(
    model: ModelState,
    rows: Inputs,
    y: Int[np.ndarray, "n"],
    order: Int[np.ndarray, "n"] | None,
    needed: int,
) -> tuple[KeptRows | None, KeptRows | None]:
    """The rows for most uses, and the reserve if it has more. A class has ``needed`` for its b.

    Your own model takes no missing values, and so needs none.
    """
    if model.is_custom:
        return None, None
    classes = y if order is None else by_first_appearance(y[order])
    order = np.arange(len(y)) if order is None else order
    index, sampled = _chosen(classes)
    kept = _kept(model, rows, y, order[index], sampled)

    n_classes = len(model.counts)
    affordable = RESERVE_NUMBERS // (n_classes * (n_classes + rows.traits.shape[1]))
    each = max(min(max(RESERVE_OF_A_CLASS, TIMES_NEEDED * needed), affordable), needed)
    if (np.bincount(classes[index]) >= np.minimum(np.bincount(classes), each)).all():
        return kept, None
    some = shuffled(len(y))
    index = np.sort(some[rank_in_class(classes[some]) < each])
    return kept, _kept(model, rows, y, order[index], np.ones(len(index), bool))
