"""The ensemble's members: all candidates, fitted to some rows."""

from collections.abc import Collection, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass.models.categories import Codes
from jsetclass.models.data import Rows
from jsetclass.models.ensemble._candidates import (
    FREQUENCY_TABLES,
    KNOWN,
    Density,
    Encoding,
    FrequencyTables,
)
from jsetclass.models.ensemble._centres import CentreLayout
from jsetclass.models.ensemble._stacking import FULL_REACH, softened
from jsetclass.models.ensemble._view import Transform, View

# Categorical traits as numbers, for the candidates that measure distances.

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
    def seen_with(encoding: Encoding) -> tuple[View, Indicators | None]:
        if not categorical:
            return View.of(rows, y, layout, d, encoding.transformed, filling_rounds), None
        indicators = Indicators.of(codes) if encoding.indicators else Indicators.none(categorical)
        width = d - categorical + len(indicators.code)
        view = View.of(
            indicators.apply(rows), y, layout, width, encoding.transformed, filling_rounds
        )
        return view, indicators

    learners = []
    for name in names:
        if name in KNOWN:
            encoding, fit = KNOWN[name]
            view, indicators = seen_with(
                encoding if categorical else encoding._replace(indicators=False)
            )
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
