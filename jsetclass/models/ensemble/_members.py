"""The ensemble's members: all candidates, fitted to some rows."""

from collections.abc import Collection, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass.models.data import Rows
from jsetclass.models.ensemble._candidates import (
    FREQUENCY_TABLES,
    KNOWN,
    Density,
    FrequencyTables,
    Sight,
)
from jsetclass.models.ensemble._centres import CentreLayout
from jsetclass.models.ensemble._indicators import Indicators
from jsetclass.models.ensemble._stacking import FULL_REACH, softened
from jsetclass.models.ensemble._view import Transform, View

# Where rows come in groups the absurd ones do too, and the reach is shorter.
LEAST_REACH = 3.0


class Learner(NamedTuple):
    """A fitted candidate. Its density sees rows through its ``indicators`` and ``transform``."""

    name: str
    transform: Transform | None
    density: Density
    reach: float
    indicators: Indicators | None = None

    def in_view(self, rows: Rows) -> Rows:
        if self.indicators is not None:
            rows = self.indicators.apply(rows)
        if self.transform is None:
            return rows
        q = rows.shape[1] - len(self.transform.bend)
        return np.hstack([rows[:, :q], self.transform.apply(rows[:, q:])])


def fit_learners(
    rows: Rows,
    y: Int[np.ndarray, "n"],
    d: int,
    categorical: int,
    layout: CentreLayout,
    worth: float,
    names: Collection[str],
    filling_rounds: int | None = None,
) -> tuple[Learner, ...]:
    """The candidates with these ``names``. Kernels sit on each class's first rows.

    The last of the d traits are ``categorical``. A row of a group is ``worth`` less than one.
    """
    reach = max(FULL_REACH * worth**0.5, LEAST_REACH)
    codes = rows[:, rows.shape[1] - categorical :]

    @cache
    def seen_with(sight: Sight) -> tuple[View, Indicators | None]:
        if not categorical:
            return View.of(rows, y, layout, d, sight.transformed, filling_rounds), None
        indicators = Indicators.of(codes) if sight.indicators else Indicators.none(categorical)
        width = d - categorical + len(indicators.code)
        view = View.of(indicators.apply(rows), y, layout, width, sight.transformed, filling_rounds)
        return view, indicators

    learners = []
    for name in names:
        if name in KNOWN:
            sight, fit = KNOWN[name]
            view, indicators = seen_with(sight if categorical else sight._replace(indicators=False))
            learners.append(Learner(name, view.transform, fit(view), reach, indicators))
    if FREQUENCY_TABLES in names:
        tables = FrequencyTables.of(codes, y, layout.n_classes)
        learners.append(Learner(FREQUENCY_TABLES, None, tables, reach))
    return tuple(learners)


def scores(
    learners: tuple[Learner, ...], rows: Rows
) -> Iterator[tuple[Learner, Float[np.ndarray, "n N"]]]:
    """Each learner, with its softened log f."""
    in_view: dict[int, Rows] = {}
    for learner in learners if len(rows) else ():
        if (view := id(learner.transform)) not in in_view:
            in_view[view] = learner.in_view(rows)
        log_f = np.asarray(learner.density.log_f(in_view[view]), float)
        yield learner, softened(log_f, learner.reach)
