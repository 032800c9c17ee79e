"""Log likelihoods, each with a status that says how it was computed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

# A status matters to a row if that class has more than this probability.
MATTERS = 1e-3

STATUS = ("trusted", "closed form", "smoothed", "refitted", "doubtful")
TRUSTED, CLOSED_FORM, SMOOTHED, REFITTED, DOUBTFUL = range(5)


def row_status(status: Int[np.ndarray, "n N"], proba: Float[np.ndarray, "n N"]) -> np.ndarray:
    """The name of each row's worst status, among the classes that matter to it."""
    return np.array(STATUS, object)[(status * (proba > MATTERS)).max(axis=1)]


class Likelihood(NamedTuple):
    """``log_f`` (n, N), and how each entry was obtained, as a position in ``STATUS``."""

    log_f: np.ndarray
    status: np.ndarray

    def row_status(self, proba: np.ndarray) -> np.ndarray:
        """For each row, one of "trusted", "closed form", "smoothed", "refitted" and "doubtful".

        It is the worst status among the classes whose probability is over 0.001. It speaks of the
        arithmetic only: a row of no known class can be "trusted".
        """
        return row_status(self.status, proba)
