"""What a way to leave rows out is given, and what it must give back."""

from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from jsetclass._groups import Groups
from jsetclass._progress import Progress
from jsetclass.models._likelihood import Likelihood
from jsetclass.models._method import Posterior
from jsetclass.models.data import Bounds, Levels, Rows

# What each fold's own prior, in place of the fitted one, adds to the stand-in's log likelihoods.
Shift: TypeAlias = Float[np.ndarray, "n N"] | None


class Table(NamedTuple):
    """With ``levels``, the classes are strata, and a row is wanted in those of its level only."""

    rows: Rows
    y: Int[np.ndarray, "n"]
    counts: Int[np.ndarray, "N"]  # on all hosts
    groups: Groups
    bounds: Bounds | None = None
    levels: Levels | None = None


class FoldMethod(Protocol):
    def left_out(
        self, table: Table, shift: Shift, progress: Progress
    ) -> tuple[Likelihood, Posterior | None]:
        """Each row's likelihoods without its fold, and any better posterior that this made."""
