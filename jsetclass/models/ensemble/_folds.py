"""The table in folds, each scored by candidates that have seen none of its rows.

Everything is fitted again without a fold: transforms, priors, imputed values, and the kernels'
shapes and centres. So a candidate needs no formula of its own for leaving rows out.

Rows with fewer traits need other weights. A *case* is a rough number of traits present.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._groups import Groups
from jsetclass.models.data import Rows, rank_in_class
from jsetclass.models.ensemble._centres import CentreLayout
from jsetclass.models.ensemble._members import Learner, fit_learners, scores
from jsetclass.models.ensemble._stacking import Scored, best_weights

SHARES = np.array([0.15, 0.35, 0.6, 0.85])

# The weights are fitted to at most so many rows, and rows times classes.
WEIGHING_ROWS = 10_000
WEIGHING_CELLS = 400_000
# Rows with missing values cost more. A table of up to 900 rows tries so many, and a larger one more
# by the square root of its size.
THINNED_ROWS = 300


def cases_for(d: int) -> Int[np.ndarray, "few"]:
    """All cases of a table with d traits, in order."""
    return np.union1d(np.round(SHARES * d).clip(1, max(d - 1, 1)), d).astype(int)


def case_of(rows: Rows, d: int) -> Int[np.ndarray, "n"]:
    """d for a complete row, and otherwise the nearest of a few smaller counts."""
    present = np.sum(~np.isnan(rows[:, -d:]), axis=1)
    counts = cases_for(d)[: -1 if d > 1 else None]
    nearest = counts[np.abs(np.arange(d)[:, None] - counts).argmin(axis=1)]
    return np.append(nearest, d)[present]


def thinned(rows: Rows, d: int, case: int, lot: Int[np.ndarray, "n"]) -> Rows:
    """Rows of a higher case lose traits at random, until they are of this one.

    Rows with one ``lot`` lose the same traits, and so are quick to score together.
    """
    lots = np.random.default_rng(case).random((lot.max(initial=0) + 1, d))[lot]
    lots += np.isnan(rows[:, -d:])
    hidden = (lots.argsort(axis=1).argsort(axis=1) >= case) & (case_of(rows, d) > case)[:, None]
    return np.where(np.pad(hidden, ((0, 0), (rows.shape[1] - d, 0))), np.nan, rows)


class Trial(NamedTuple):
    """The first rows of a table, scored without their folds. Each counts for its ``share``."""

    scored: Scored
    share: Float[np.ndarray, "m"]

    def weights_by_fold(
        self, table: "FoldedRows", whole: Float[np.ndarray, "M"]
    ) -> Float[np.ndarray, "folds M"]:
        """The weights, as each fold's other rows would have them. ``whole`` are those of all."""
        fold = table.fold[: len(self.share)]
        folds = range(table.fold.max() + 1)
        return np.array([best_weights(self.scored, self.share * (fold != k), whole) for k in folds])


class FoldedRows(NamedTuple):
    """Labelled rows in a random order. A row of a group is ``worth`` less than one.

    The last of the d traits are ``categorical``, and hold codes.
    """

    rows: Rows
    y: Int[np.ndarray, "n"]
    fold: Int[np.ndarray, "n"]
    counts: Int[np.ndarray, "N"]  # of the whole table
    d: int
    worth: float
    groups: Groups = None
    categorical: int = 0

    def take(self, own: np.ndarray) -> "FoldedRows":
        groups = None if self.groups is None else self.groups[own]
        return self._replace(rows=self.rows[own], y=self.y[own], fold=self.fold[own], groups=groups)

    def first_of_each_class(self, most: int) -> "FoldedRows":
        return self.take(rank_in_class(self.y) < most)

    def learners(
        self,
        among: Bool[np.ndarray, "n"] | slice,
        names: Collection[str],
        filling_rounds: int | None = None,
    ) -> tuple[Learner, ...]:
        rows, y, layout = self.rows[among], self.y[among], CentreLayout.of(self.counts)
        return fit_learners(
            rows, y, self.d, self.categorical, layout, self.worth, names, filling_rounds
        )

    def trial_rows(self, case: int) -> Rows:
        """The first rows, with no more traits than this case has. A fold's lose the same ones."""
        most = min(WEIGHING_ROWS, WEIGHING_CELLS // len(self.counts))
        is_sparse = np.mean(case_of(self.rows[:most], self.d) == self.d) < 0.5
        if case < self.d or is_sparse:
            most = min(most, int(np.sqrt(THINNED_ROWS * len(self.y) / 3)))
        first = slice(max(most, THINNED_ROWS))
        return thinned(self.rows[first], self.d, case, self.fold[first])

    def trials(
        self, rows: dict[int, Rows], by_fold: "LearnersByFold", advance: Callable[[int], Any]
    ) -> dict[int, Trial]:
        """``rows`` are the first rows, by case. One whose class has no other fold says nothing."""
        cases = list(rows)
        n_classes, names = len(self.counts), by_fold.names
        found = {case: np.zeros((len(names), len(rows[case]), n_classes)) for case in cases}
        share = np.zeros(len(self.y))

        def try_without(fold: int) -> None:
            inside = self.fold == fold
            if inside.all():
                return
            known = np.bincount(self.y[~inside], minlength=n_classes) > 0
            share[inside] = self.worth * known[self.y[inside]]
            own = [np.flatnonzero(inside[: len(rows[case])]) for case in cases]
            tried = [rows[case][index] for case, index in zip(cases, own, strict=True)]
            ends = np.cumsum([len(index) for index in own])[:-1]
            for learner, score in scores(by_fold.without(fold), np.vstack(tried)):
                for case, index, part in zip(cases, own, np.split(score, ends), strict=True):
                    found[case][names.index(learner.name), index] = part

        for _ in engine.side_by_side(try_without, np.unique(self.fold)):
            advance(1)
        return {
            case: Trial(Scored.of(found[case], self.y[:m], self.counts), share[:m])
            for case, m in ((case, len(rows[case])) for case in cases)
        }


class LearnersByFold:
    """The candidates with these ``names``, fitted without each fold.

    They are kept for a second use, as far as ``room`` bytes allow.
    """

    def __init__(
        self, table: FoldedRows, names: list[str], room: int = 0, filling_rounds: int | None = None
    ) -> None:
        self.table = table
        self.names = names
        self.room = room
        self.filling_rounds = filling_rounds
        self.kept: dict[int, tuple[Learner, ...]] = {}

    def without(self, fold: int, names: Collection[str] | None = None) -> tuple[Learner, ...]:
        """At least those with these ``names``, or all."""
        if fold in self.kept:
            return self.kept[fold]
        others = self.table.fold != fold
        learners = self.table.learners(others, names or self.names, self.filling_rounds)
        self.room -= sum(
            np.size(leaf) * 8 for leaf in jax.tree.leaves([own.density for own in learners])
        )
        if names is None and self.room >= 0:
            self.kept[fold] = learners
        return learners
