"""Categorical traits as numbers, for the candidates that measure distances."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass.models.categories import Codes
from jsetclass.models.data import Rows

# A category with fewer rows has no spread to speak of, and is left to the frequency tables. So are
# all but the commonest ones, since the candidates' time grows with the cube of their columns.
FEWEST_ROWS = 3
MOST_INDICATORS = 200


class Indicators(NamedTuple):
    """Each indicator marks one ``code`` of one ``trait``. A trait's ``usual`` code has none.

    A row with any other code, or with none, gets each indicator's ``share`` of the fitted rows.
    """

    trait: Int[np.ndarray, "I"]
    code: Int[np.ndarray, "I"]
    share: Float[np.ndarray, "I"]
    usual: Int[np.ndarray, "c"]

    @classmethod
    def none(cls, n_traits: int) -> "Indicators":
        """Those of a candidate that sees only the numeric traits."""
        return cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(n_traits, int))

    @classmethod
    def of(cls, codes: Codes) -> "Indicators":
        """There is at least one, if only of a code that no row has."""
        counts = [np.bincount(own[~np.isnan(own)].astype(int), minlength=1) for own in codes.T]
        usual = np.array([own.argmax() for own in counts])
        found = [
            (own[code], trait, int(code), own[code] / own.sum())
            for trait, own in enumerate(counts)
            for code in np.flatnonzero(own >= FEWEST_ROWS)
            if code != usual[trait]
        ]
        commonest = sorted(found, reverse=True)[:MOST_INDICATORS] or [(0, 0, -1, 0.0)]
        _, trait, code, share = map(np.array, zip(*commonest, strict=True))
        return cls(trait, code, share, usual)

    def apply(self, rows: Rows) -> Rows:
        """The rows, with indicators in place of their last columns, the codes."""
        numbers, codes = np.split(rows, [rows.shape[1] - len(self.usual)], axis=1)
        marked = codes[:, self.trait] == self.code
        is_known = (codes == self.usual) | (
            marked @ np.eye(len(self.usual), dtype=bool)[self.trait]
        )
        return np.hstack([numbers, np.where(is_known[:, self.trait], marked, self.share)])
