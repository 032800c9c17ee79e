"""Log likelihoods, each with its standard error and a status that says how it was computed."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass.models.predictive._errors import DOUBTFUL_ERROR, proba_error

# A status matters to a row if that class has more than this probability.
MATTERS = 1e-3

STATUS = ("trusted", "closed form", "smoothed", "refitted", "doubtful")
TRUSTED, CLOSED_FORM, SMOOTHED, REFITTED, DOUBTFUL = range(5)


def row_status(
    status: Int[np.ndarray, "n N"],
    proba: Float[np.ndarray, "n N"],
    error: Float[np.ndarray, "n N"] | None = None,
) -> np.ndarray:
    """The name of each row's worst status, among the classes that matter to it.

    A row is also doubtful if the ``error`` of any class, however improbable, could matter.
    """
    worst = (status * (proba > MATTERS)).max(axis=1)
    if error is not None:
        rows = np.flatnonzero((error > DOUBTFUL_ERROR).any(axis=1))
        worst[rows[proba_error(proba[rows], error[rows]).max(axis=1) > DOUBTFUL_ERROR]] = DOUBTFUL
    return np.array(STATUS, object)[worst]


class _Pair(NamedTuple):
    log_f: np.ndarray
    status: np.ndarray


class Likelihood(_Pair):
    """``log_f`` (n, N), and how each entry was obtained, as a position in ``STATUS``.

    It unpacks as that pair. ``error`` (n, N) is the Monte Carlo standard error of ``log_f``. A row
    is ``repaired`` if a closed form has replaced each weak entry, and it is then never doubtful.
    """

    error: np.ndarray
    repaired: Any  # for all rows, or for each

    def __new__(cls, log_f: Any, status: Any, error: Any = None, repaired: Any = False) -> Self:
        self = super().__new__(cls, log_f, status)
        self.error = np.broadcast_to(np.float32(0), np.shape(log_f)) if error is None else error
        self.repaired = repaired | (error is None)
        return self

    def _replace(self, **changes: Any) -> Self:  # type: ignore[override]
        return type(self)(**(self._asdict() | vars(self) | changes))

    def proba_error(self, proba: np.ndarray, temperature: float = 1.0) -> np.ndarray:
        """The Monte Carlo standard error of each of the probabilities made from ``log_f``."""
        return proba_error(proba, self.error / temperature)

    def row_status(self, proba: np.ndarray, temperature: float = 1.0) -> np.ndarray:
        """For each row, one of "trusted", "closed form", "smoothed", "refitted" and "doubtful".

        It is "doubtful" if a probability has a standard error over 0.01, and otherwise the worst
        status among the classes whose probability is over 0.001. It speaks of the arithmetic only:
        a row of no known class can be "trusted".
        """
        if np.all(self.repaired):
            return row_status(self.status, proba)
        error = self.error * ~np.reshape(self.repaired, (-1, 1))
        return row_status(self.status, proba, error / temperature)


def joined(parts: list[tuple[Bool[np.ndarray, "n"], Likelihood]]) -> Likelihood:
    """One likelihood from those of some rows each."""
    if len(parts) == 1:
        return parts[0][1]
    shape = (len(parts[0][0]), parts[0][1].log_f.shape[1])
    fields = (np.empty(shape), np.empty(shape, np.int8), np.empty(shape, np.float32))
    found = Likelihood(*fields, repaired=np.empty(shape[0], bool))
    for rows, part in parts:
        found.log_f[rows] = part.log_f
        found.status[rows] = part.status
        found.error[rows] = part.error
        found.repaired[rows] = part.repaired
    return found
