"""Outlier p-values from how far the fitted rows lay when they were left out.

The model's own F test takes the prior as known, and the classes as normal and free of repeated
animals. When any of that fails it flags far too many ordinary rows.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jsetclass._groups import design_effect
from jsetclass.models._algebra import with_design
from jsetclass.models._fitted import MOST_REFERENCE_ROWS
from jsetclass.models.conjugate import ConjugateFit, Distance
from jsetclass.models.data import Dataset, RawTable, Scaling, evenly_spaced
from jsetclass.models.outliers._entry_errors import entry_errors
from jsetclass.models.outliers._fences import TraitLimits, fit_limits, p_beyond_fence

FEWEST_REFERENCE_ROWS = 4
# For a fitted row with a larger p-value in its own class, a lower bound will do.
SMALL_P = 0.03
# More far rows than this share are the way of the data, and new rows will have them too.
MOST_ERRORS = 0.007


class Reference(NamedTuple):
    """The sorted ``Distance.score`` of left-out rows, and how many independent ones they equal."""

    scores: Float[np.ndarray, "m"]
    independent: float

    def tail(
        self, score: Float[np.ndarray, "*cells"], exact_below: float = np.inf
    ) -> Float[np.ndarray, "*cells"]:
        """The chance that a new row scores higher: by a t, or by rank if that gives more.

        The t is slow, so a chance that is not ``exact_below`` is only the rank's.
        """
        m = self.independent
        spread = max(self.scores.std() * np.sqrt((m + 1) / (m - 1)), 0.1)
        p = self._by_rank(score)
        small = p < exact_below
        by_t = special.stdtr(m - 1, (self.scores.mean() - score[small]) / spread)
        p[small] = np.maximum(by_t, p[small])
        return p

    def _by_rank(self, score: Float[np.ndarray, "*cells"]) -> Float[np.ndarray, "*cells"]:
        """Past the highest score this falls exponentially, at the pace of the highest few."""
        scores = self.scores
        n = len(scores)
        highest = scores[-max(int(np.sqrt(n)), 3) :]
        pace = max(np.median(highest[1:] - highest[0]) / np.log(2), 0.1)
        share = np.interp(score, scores, np.arange(n, 0, -1) / (n + 1))
        return share * np.exp(np.minimum(scores[-1] - score, 0) / pace)


class OutlierTests(NamedTuple):
    """``errors`` marks the cells that look like entry errors, in the rows that were searched.

    ``distance`` is each left-out row's from its own class.
    """

    reference: Reference | None
    limits: TraitLimits
    errors: Bool[np.ndarray, "searched d"]
    distance: Distance

    def own_p_values(self, data: Dataset) -> Float[np.ndarray, "n"]:
        """Each row's p-value in its own class, as a new row would get it. A large one is rough."""
        p = p_beyond_fence(self.limits.reach(data.rows, data.bounds).max(axis=1))
        score = np.where(self.distance.k > 0, self.distance.score(), -np.inf)
        if self.reference is None:
            return np.minimum(p, self.distance.tail())
        # Without the highest score, each row has as many above it as it would without its own.
        others = self.reference._replace(scores=self.reference.scores[:-1])
        by_distance = others.tail(score, SMALL_P)
        fewer = np.flatnonzero(self.distance.k < self.limits.in_distance.sum())
        by_model = Distance(*(field[fewer] for field in self.distance)).tail()
        by_distance[fewer] = np.maximum(by_distance[fewer], by_model)
        return np.minimum(p, by_distance)


def fit(
    conjugate: ConjugateFit, distance: Distance, table: RawTable, scaling: Scaling, all_rows: bool
) -> OutlierTests:
    """Search the user's ``table`` for entry errors, and make a reference of the other rows.

    One entry error in the reference would let every later one pass. The reference needs only a
    sample of a large table, but the search goes through ``all_rows`` if it is asked to.
    """
    data = conjugate.data
    values = scaling.undo(conjugate.points(), table.values) if data.bounds else table.values

    def search(rows: Any) -> Bool[np.ndarray, "searched d"]:
        traits = values[rows][:, table.q + scaling.traits]
        covariates = values[rows, : table.q]
        return entry_errors(traits, data.y[rows], covariates, heavy=conjugate.nu is not None)

    sample = evenly_spaced(data.n, MOST_REFERENCE_ROWS)
    errors = search(np.s_[:] if all_rows else sample)
    suspect = (errors[sample] if all_rows else errors).sum(axis=1) > 0
    limits = fit_limits(data, conjugate.points(), scaling, heavy=conjugate.nu is not None)
    if not limits.in_distance.all():
        hidden = np.where(with_design(limits.in_distance, data.q + data.d), 0, np.nan)
        distance = conjugate.folds(effort=0).left_out(conjugate.points() + hidden).distance
    return OutlierTests(_reference_of(data, distance, sample, suspect), limits, errors, distance)


def _reference_of(
    data: Dataset, distance: Distance, sample: Int[np.ndarray, "m"], suspect: Bool[np.ndarray, "m"]
) -> Reference | None:
    scores = Distance(*(field[sample] for field in distance)).score()
    suspects = np.flatnonzero(suspect)
    worst = suspects[np.argsort(-scores[suspects])][: max(int(MOST_ERRORS * len(sample)), 3)]
    ordinary = distance.k[sample] > 0
    ordinary[worst] = False
    scores = scores[ordinary]
    effect = design_effect(
        scores, None if data.clusters is None else data.clusters[sample[ordinary]]
    )
    if len(scores) < FEWEST_REFERENCE_ROWS:
        return None
    return Reference(np.sort(scores), max(len(scores) / effect, 2.0))
