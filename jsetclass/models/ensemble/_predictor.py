"""The fitted ensemble: log f is the weighted sum of the candidates' scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._checks import listed
from jsetclass._engine import chunks, rows_at_once, side_by_side
from jsetclass._groups import AS_THEY_STAND, Groups, fold_count, stratified_split
from jsetclass._progress import Progress
from jsetclass.models._likelihood import Likelihood, exact_likelihood
from jsetclass.models._predictor import Description, Predictor, StandardRows
from jsetclass.models.data import Bounds, Rows
from jsetclass.models.ensemble._folds import FoldedRows, case_of
from jsetclass.models.ensemble._members import Learner, scores
from jsetclass.models.ensemble._stacking import split_error

# Censored cells as numbers. The ensemble is no density, and cannot integrate over an interval.

# All in standard units. A one-sided interval's point lies this far beyond its limit, so that <2, 2
# and >2 stay in order.
BEYOND_A_LIMIT = 0.02
# A point cannot stand for an interval that holds this share of the fitted values this far from it.
FAR = 1.0
MOST_FAR = 0.1


def as_points(rows: Rows, bounds: Bounds | None, fitted: Rows | None = None) -> Rows:
    """Each interval becomes its middle or its limit; or a missing value, if it is too wide.

    ``fitted`` are rows that have been through this already. By default they are these rows.
    """
    if bounds is None:
        return rows
    open_side = 1.0 * np.isinf(bounds.high) - np.isinf(bounds.low)
    rows = np.where(bounds.cells, bounds.marks() + BEYOND_A_LIMIT * open_side, rows)
    for j in np.flatnonzero(bounds.cells.any(axis=0)):
        values = np.sort((rows if fitted is None else fitted)[:, j])
        values = values[~np.isnan(values)]
        own = np.flatnonzero(bounds.cells[:, j])
        ends = [bounds.low[own, j], rows[own, j] - FAR, rows[own, j] + FAR, bounds.high[own, j]]
        below = np.searchsorted(values, ends)
        far = np.maximum(below[1] - below[0], 0) + np.maximum(below[3] - below[2], 0)
        rows[own[far > MOST_FAR * len(values)], j] = np.nan
    return rows


# Fewer folds, of fewer rows, make a weaker model than the fitted one, and so err on the safe side.
HIDING_FOLDS = 5
# New rows' patterns of missing values are tried one by one, up to so many pairs of a row and a
# kernel's centre.
MOST_PAIRS = 250_000_000

# For each fold, the candidates that were fitted without it.
FoldLearners: TypeAlias = list[list[Learner]]


def weighted(
    learners: Sequence[Learner], weights: Mapping[str, Any], rows: Rows, n_classes: int
) -> Float[np.ndarray, "*sums n N"]:
    """A learner's weight may be a vector, for several sums. With none it is not computed."""
    in_use = tuple(learner for learner in learners if np.any(weights[learner.name]))
    sums = np.shape(next(iter(weights.values())))
    log_f = np.zeros((*sums, len(rows), n_classes))
    for some in chunks(len(rows), rows_at_once(4 * (n_classes + rows.shape[1]))):
        for learner, score in scores(in_use, rows[some]):
            log_f[..., some, :] += np.multiply.outer(weights[learner.name], score)
    return log_f


@dataclass(frozen=True, eq=False)
class Ensemble(Predictor):
    """``weights`` are by case. They are means over so many ``splits`` into folds.

    A case's ``deviations``, if it has any, give their Monte Carlo error. The ``held`` rows place
    the points that stand for intervals.
    """

    learners: tuple[Learner, ...]
    weights: dict[int, Float[np.ndarray, "M"]]
    deviations: dict[int, Float[np.ndarray, "R M"]]
    splits: int
    held: FoldedRows
    reads_codes = True

    @property
    def names(self) -> list[str]:
        return [learner.name for learner in self.learners]

    def _shares(self) -> dict[str, float]:
        """The candidates that carry weight for complete rows, the heaviest first."""
        w = self.weights[self.held.d]
        return {self.names[m]: w[m] / w.sum() for m in np.argsort(-w, kind="stable") if w[m]}

    def _transformed(self) -> Int[np.ndarray, "few"]:
        """The traits that some candidate with weight sees transformed."""
        numeric = self.held.d - self.held.categorical
        bends = [
            weight * learner.transform.bend[:numeric]
            for learner, weight in zip(self.learners, self.weights[self.held.d], strict=True)
            if learner.transform is not None
        ]
        return np.flatnonzero(np.any(bends, axis=0))

    def described(self, traits: Sequence[Any]) -> Description:
        shares = self._shares()
        heavy = [f"{name} {share:.0%}" for name, share in shares.items() if share >= 0.05]
        rest = f", and {len(shares) - len(heavy)} lighter" if len(shares) > len(heavy) else ""
        lines = (
            ("Weights", ", ".join(heavy) + rest or "none: no trait tells the classes apart"),
            ("Transformed", listed([traits[j] for j in self._transformed()], 20) or "no trait"),
        )
        return Description(int(self.held.fold.max()) + 1, lines)

    def rough(self) -> None:
        return None

    def by_fold(self, rows: Rows, y: Int[np.ndarray, "n"], groups: Groups, learners: Any) -> Any:
        return _WithoutTraits(self, rows, y, groups, learners)

    def most_patterns(self, rows: int, traits: int, for_a_rate: bool) -> int:
        """A class is as much work as 25 centres, and a trial's set-up as a million pairs."""
        pairs = rows * (rows + 25 * len(self.held.counts)) * (1 + traits**2 / 500)
        return 1 if for_a_rate else max(int(MOST_PAIRS / (10**6 + pairs)), 8)

    def log_likelihood(self, rows: StandardRows, progress: Progress) -> Likelihood:
        """It is no density. A row with no trait gets 0."""
        n_classes, d = len(self.held.counts), self.held.d
        points = as_points(rows.values, rows.bounds, self.held.rows)
        points = points if rows.codes is None else np.hstack([points, rows.codes])
        case = case_of(points, d) * ~np.isnan(points[:, -d:]).all(axis=1)
        log_f = np.zeros((len(points), n_classes))
        error = np.zeros(log_f.shape, np.float32)
        for one in np.unique(case[case > 0]).tolist():
            mean = self.weights[one]
            deviations = self.deviations.get(one, np.zeros((0, len(mean))))
            # A learner with no weight is not worth computing for the error alone.
            sums = np.vstack([mean, deviations * (mean > 0)])
            weights = dict(zip(self.names, sums.T, strict=True))
            own = np.flatnonzero(case == one)
            step = rows_at_once(4 * n_classes * len(sums))
            for some in (own[cut] for cut in chunks(len(own), step)):
                found = weighted(self.learners, weights, points[some], n_classes)
                log_f[some], error[some] = found[0], split_error(found[0], found[1:])
        return exact_likelihood(log_f)._replace(error=error)


class _WithoutTraits:
    """The candidates, fitted again without each fold of these complete rows.

    A model keeps those ``learners``, so that a prediction need not fit them.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        rows: Rows,
        y: Int[np.ndarray, "n"],
        groups: Groups,
        learners: FoldLearners | None = None,
    ) -> None:
        self.ensemble = ensemble
        fold = stratified_split(
            y, groups, min(HIDING_FOLDS, fold_count(len(y), groups)), AS_THEY_STAND
        )
        counts = np.bincount(y, minlength=len(ensemble.held.counts))
        self.folded = ensemble.held._replace(rows=rows, y=y, fold=fold, counts=counts, groups=None)
        self.learners = self._fitted() if learners is None else learners

    def _fitted(self) -> FoldLearners:
        ensemble, fold = self.ensemble, self.folded.fold
        in_use = np.any(list(ensemble.weights.values()), axis=0)
        names = np.array(ensemble.names)[in_use].tolist()

        def fitted_without(k: int) -> list[Learner]:
            return list(self.folded.learners(fold != k, names))

        return list(side_by_side(fitted_without, np.unique(fold) if fold.any() else ()))

    def log_f(self, hidden: Bool[np.ndarray, "#n d"]) -> Float[np.ndarray, "n N"]:
        rows, fold, d = self.folded.rows, self.folded.fold, self.folded.d
        n_classes = len(self.folded.counts)
        rows = np.hstack([rows[:, :-d], np.where(hidden, np.nan, rows[:, -d:])])
        # The rows are all of one case.
        own = self.ensemble.weights[case_of(rows[:1], d).item()]
        weights = dict(zip(self.ensemble.names, own, strict=True))
        log_f = np.zeros((len(rows), n_classes))

        def score(k: int) -> None:
            log_f[fold == k] = weighted(self.learners[k], weights, rows[fold == k], n_classes)

        list(side_by_side(score, range(len(self.learners))))
        return log_f
