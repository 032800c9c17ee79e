"""How far a row lies from a class, on one scale for all classes and numbers of traits."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special


class Distance(NamedTuple):
    """If the model holds, ``statistic`` is F(k, v) for a new row with k traits. They broadcast."""

    statistic: Float[np.ndarray, "*cells"]
    k: Float[np.ndarray, "*#cells"]
    v: Float[np.ndarray, "*#cells"]

    def tail(self) -> Float[np.ndarray, "*cells"]:
        """The chance of a greater distance; 1 for a row with no traits."""
        return np.where(self.k > 0, special.fdtrc(self.k, self.v, self.statistic), 1.0)

    def score(self) -> Float[np.ndarray, "*cells"]:
        """The statistic's cube root, scaled to be about standard normal (Wilson and Hilferty).

        Unlike the tail, it goes on growing in a class of few rows, which would else excuse any row.
        """
        by_traits = 2 / 9 / np.maximum(self.k, 1)
        return (np.cbrt(self.statistic) - 1 + by_traits) / np.sqrt(by_traits + 2 / 9 / self.v)
