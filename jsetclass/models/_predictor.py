"""What answers new rows: ``Conjugate``, ``Draws``, ``Frequencies`` or ``Ensemble``.

A predictor is plain arrays, and is what a file holds. It needs no fitted rows and no sampler, so
it outlives the method that made it.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass._groups import Groups
from jsetclass._progress import Progress
from jsetclass.models._likelihood import Likelihood, joined
from jsetclass.models.data import Bounds, Rows


class StandardRows(NamedTuple):
    """Covariates and measured traits in a model's own units, and the codes of categorical ones."""

    values: Rows
    bounds: Bounds | None = None
    codes: Float[np.ndarray, "n c"] | None = None

    def take(self, own: np.ndarray) -> "StandardRows":
        bounds = self.bounds and self.bounds.take(own).if_any()
        return StandardRows(
            self.values[own], bounds, None if self.codes is None else self.codes[own]
        )


class Description(NamedTuple):
    """What a summary says of a predictor: its own number of ``folds``, and lines by heading."""

    folds: int | None = None
    lines: tuple[tuple[str, str], ...] = ()


class Predictor:
    """As it stands it is a density of the measured traits, which a closed form can stand in for."""

    # Whether it also answers for the categorical traits.
    reads_codes: ClassVar[bool] = False

    def log_likelihood(self, rows: StandardRows, progress: Progress) -> Likelihood:
        """Each row's predictive log density in each class, in standard units."""
        raise NotImplementedError

    def rough(self) -> "Predictor | None":
        """A quick density for averages over many rows; ``None`` if it is no density."""
        return self

    def by_fold(self, rows: Rows, y: Int[np.ndarray, "n"], groups: Groups, learners: Any) -> Any:
        """If no closed form can stand in for it: itself, fitted again without each fold of rows.

        The result has those ``learners``, and gives their ``log_f`` with some traits hidden.
        """
        return None

    def most_patterns(self, rows: int, traits: int, for_a_rate: bool) -> int | None:
        """How many patterns of traits it can afford to hide in so many rows; ``None`` for any."""
        return None

    def described(self, traits: Sequence[Any]) -> Description:
        """``traits`` are the names of the measured ones."""
        return Description()


def by_censoring(
    rows: StandardRows,
    of_censored: Callable[[StandardRows], Likelihood],
    of_others: Callable[[Rows], Likelihood],
) -> Likelihood:
    """For a predictor that has a quicker way with rows that hold no interval."""
    if rows.bounds is None:
        return of_others(rows.values)
    censored = rows.bounds.cells.sum(axis=1) > 0
    parts = [(censored, of_censored(rows.take(censored)))]
    if not censored.all():
        parts.append((~censored, of_others(rows.values[~censored])))
    return joined(parts)
