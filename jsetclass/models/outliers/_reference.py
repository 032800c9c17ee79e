"""Outlier p-values from how far the fitted rows lay when they were left out.

The model's own F test takes the prior as known, and the classes as normal and free of repeated
animals. When any of that fails it flags far too many ordinary rows.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jsetclass._engine import gather_hosts
from jsetclass._groups import Groups, design_effect
from jsetclass.models.conjugate import Distance
from jsetclass.models.data import Rows, evenly_spaced
from jsetclass.models.outliers._entry_errors import entry_errors

MOST_REFERENCE_ROWS = 20_000
FEWEST_REFERENCE_ROWS = 4
# More far rows than this share are the way of the data, and new rows will have them too.
MOST_ERRORS = 0.007


class Reference(NamedTuple):
    """The sorted ``Distance.score`` of left-out rows, and how many independent ones they equal."""

    scores: Float[np.ndarray, "m"]
    independent: float

    def tail(self, score: Float[np.ndarray, "*cells"]) -> Float[np.ndarray, "*cells"]:
        """The chance that a new row scores higher: by a t, or by rank if that gives more."""
        m = self.independent
        spread = max(self.scores.std() * np.sqrt((m + 1) / (m - 1)), 0.1)
        by_t = special.stdtr(m - 1, (self.scores.mean() - score) / spread)
        return np.maximum(by_t, self._by_rank(score))

    def _by_rank(self, score: Float[np.ndarray, "*cells"]) -> Float[np.ndarray, "*cells"]:
        """Past the highest score this falls exponentially, at the pace of the highest few."""
        scores = self.scores
        n = len(scores)
        highest = scores[-max(int(np.sqrt(n)), 3) :]
        pace = max(np.median(highest[1:] - highest[0]) / np.log(2), 0.1)
        share = np.interp(score, scores, np.arange(n, 0, -1) / (n + 1))
        return share * np.exp(np.minimum(scores[-1] - score, 0) / pace)


def reference_of(
    distance: Distance,
    table: Rows,
    y: Int[np.ndarray, "n"],
    q: int,
    groups: Groups,
    heavy: bool,
    across_hosts: bool,
) -> Reference | None:
    """Entry errors in the user's ``table`` are left out, or one would let every later one pass."""
    some = evenly_spaced(len(y), MOST_REFERENCE_ROWS)
    errors = entry_errors(table[some, q:], y[some], table[some, :q], heavy)
    scores = Distance(*(field[some] for field in distance)).score()
    suspects = np.flatnonzero(errors.any(axis=1))
    worst = suspects[np.argsort(-scores[suspects])][: max(int(MOST_ERRORS * len(some)), 3)]
    ordinary = distance.k[some] > 0
    ordinary[worst] = False
    some = some[ordinary]
    scores = scores[ordinary]
    effect = design_effect(scores, None if groups is None else groups[some])
    if across_hosts:
        scores = gather_hosts(np.append(scores, np.full(MOST_REFERENCE_ROWS - len(scores), np.nan)))
        scores = scores[~np.isnan(scores)]
    if len(scores) < FEWEST_REFERENCE_ROWS:
        return None
    return Reference(np.sort(scores), max(len(scores) / effect, 2.0))
