"""Folds from draws, all under the prior that the draws were made with.

Leaving rows out changes only the classes that they belong to. A first pass answers every fold as
cheaply as it can. The family's steps then take turns at the folds that remain.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

from jsetclass._progress import Progress
from jsetclass.models._likelihood import DOUBTFUL, Likelihood
from jsetclass.models.data import indices_by
from jsetclass.models.folds._interface import Shift, Table
from jsetclass.models.montecarlo import Sampled, SampledWithClosedForm


class Fold(NamedTuple):
    """Class ``c`` without the rows ``left_out``, wanted at all the rows of their group."""

    c: int
    left_out: Int[np.ndarray, "own"]
    wanted: Int[np.ndarray, "group"]


# Writes its answers into the likelihood, and returns the folds that it could not settle.
Step: TypeAlias = Callable[[list[Fold], Likelihood], list[Fold]]


@dataclass(frozen=True)
class ByDraws:
    """A row that is ``too_large`` a share of its class always goes on to the ``steps``, whatever
    the first pass made of it.
    """

    posterior: Sampled | SampledWithClosedForm
    too_large: float
    steps: Sequence[Step]

    def left_out(self, table: Table, shift: Shift, progress: Progress) -> tuple[Likelihood, None]:
        y, counts, groups = table[1:4]
        if groups is None:
            found = self._first_pass(table, progress, y)
            unsettled = found.status[np.arange(len(y)), y] == DOUBTFUL
            unsettled |= (self.too_large * counts <= 1)[y]
            folds = [Fold(y[row[0]], row, row) for row in np.flatnonzero(unsettled)[:, None]]
        else:
            found = self._first_pass(table, progress, None)
            folds = [
                Fold(c, group[y[group] == c], group)
                for group in indices_by(groups, groups.max() + 1)
                for c in np.unique(y[group])
            ]
        for step in self.steps:
            folds = step(folds, found)
        if shift is not None:
            found.log_f[...] += shift
        return found, None

    def _first_pass(self, table: Table, progress: Progress, own: np.ndarray | None) -> Likelihood:
        """Level by level, since a kernel spares itself the classes that others outweigh."""
        levels = table.levels
        if levels is None:
            return self.posterior.log_likelihood(table.rows, progress, own)
        assert isinstance(self.posterior, SampledWithClosedForm)
        shape = (len(table.y), len(table.counts))
        fields = [np.zeros(shape, dtype) for dtype in (np.float64, np.int8, np.float32)]
        for level, rows in enumerate(indices_by(table.y // levels.n_classes, levels.size)):
            if len(rows):
                classes = levels.classes_at(level)
                within = None if own is None else own[rows] - classes.start
                posterior = self.posterior.of_classes(classes)
                found = posterior.log_likelihood(table.rows[rows], progress, within)
                for field, values in zip(fields, (*found, found.error), strict=True):
                    field[rows, classes] = values
        return Likelihood(*fields)._replace(repaired=True)
