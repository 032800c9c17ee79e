"""The fitted ensemble: log f is the weighted sum of the candidates' scores."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._engine import one_blas_thread, rows_at_once
from jsetclass._groups import AS_THEY_STAND, Groups, fold_count, stratified_split
from jsetclass._progress import Progress, stage
from jsetclass.models._likelihood import Likelihood, exact_likelihood
from jsetclass.models.conjugate import ClosedForm
from jsetclass.models.data import Rows
from jsetclass.models.ensemble._candidates import CANDIDATES
from jsetclass.models.ensemble._folds import FoldedRows, LearnersByFold, case_of
from jsetclass.models.ensemble._members import Learner, on_devices, scores
from jsetclass.models.ensemble._stacking import best_weights

# Fewer folds, of fewer rows, make a weaker model than the fitted one, and so err on the safe side.
HIDING_FOLDS = 5
# Nominal seconds for the patterns of missing values that are tried one by one.
SECONDS = 10.0


def weighted(
    learners: tuple[Learner, ...], weights: Mapping[str, float], rows: Rows, n_classes: int
) -> Float[np.ndarray, "n N"]:
    """Learners with no weight are not computed."""
    in_use = tuple(learner for learner in learners if weights[learner.name])
    log_f = np.zeros((len(rows), n_classes))
    step = rows_at_once(4 * n_classes)
    for start in range(0, len(rows), step):
        for learner, score in scores(in_use, rows[start : start + step]):
            log_f[start : start + step] += weights[learner.name] * score
    return log_f


@dataclass(frozen=True, eq=False)
class Ensemble:
    """It is no density, so outliers are judged by the normal family's ``surrogate``.

    ``weights`` holds the cases of the fitted rows. Those of any other case follow from the ``held``
    rows. They are worked out when a row first needs them, and are cached but never saved.
    """

    learners: tuple[Learner, ...]
    weights: dict[int, Float[np.ndarray, "M"]]
    held: FoldedRows
    surrogate: ClosedForm

    closed_form = None
    draws = None

    @property
    def names(self) -> list[str]:
        return [learner.name for learner in self.learners]

    def shares(self) -> dict[str, float]:
        """The candidates that carry weight for complete rows, the heaviest first."""
        w = self.weights[self.held.d]
        return {self.names[m]: w[m] / w.sum() for m in np.argsort(-w, kind="stable") if w[m]}

    def transformed(self) -> Int[np.ndarray, "few"]:
        """The traits that some candidate with weight sees transformed."""
        pairs = zip(self.learners, self.weights[self.held.d], strict=True)
        return np.flatnonzero(np.any([w * learner.transform.bend for learner, w in pairs], axis=0))

    @cached_property
    def _sent(self) -> tuple[Learner, ...]:
        return on_devices(self.learners)

    @cached_property
    def _cached_weights(self) -> dict[int, Float[np.ndarray, "M"]]:
        return {}

    def _from_held_rows(self, cases: list[int], progress: Progress) -> dict[int, np.ndarray]:
        """A saved learner whose candidate is no longer known cannot be tried, and sits out."""
        known = np.isin(self.names, [candidate.name for candidate in CANDIDATES])
        if not known.any():
            return dict.fromkeys(cases, self.weights[self.held.d])
        advance = stage(progress, "weights for missing traits", len(np.unique(self.held.fold)))
        names = np.array(self.names)[known].tolist()
        found = {case: np.zeros(len(known)) for case in cases}
        with one_blas_thread():
            for case, trial in self.held.trials(
                cases, LearnersByFold(self.held, names), advance
            ).items():
                found[case][known] = best_weights(trial.scored, trial.share)
        return found

    def weights_for(self, cases: list[int], progress: Progress) -> list[dict[str, float]]:
        cached = self._cached_weights
        if new := [case for case in cases if case not in self.weights and case not in cached]:
            cached.update(self._from_held_rows(new, progress))
        weights = cached | self.weights
        return [dict(zip(self.names, weights[case], strict=True)) for case in cases]

    def log_likelihood(self, rows: Rows, progress: Progress) -> Likelihood:
        n_classes = len(self.held.counts)
        log_f = np.zeros((len(rows), n_classes))
        case = case_of(rows, self.held.d)
        cases = np.unique(case).tolist()
        for one, weights in zip(cases, self.weights_for(cases, progress), strict=True):
            log_f[case == one] = weighted(self._sent, weights, rows[case == one], n_classes)
        return exact_likelihood(log_f)

    def outlier_p_values(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        return self.surrogate.outlier_p_values(rows)


def patterns_afforded(n: int, n_classes: int, d: int) -> int:
    each = 0.04 + n * (4e-8 * n + 1e-6 * n_classes) * (1 + d**2 / 500)
    return max(int(SECONDS / each), 8)


class EnsembleWithoutTraits:
    """The candidates are fitted again without each fold of these complete rows."""

    def __init__(
        self, ensemble: Ensemble, rows: Rows, y: Int[np.ndarray, "n"], groups: Groups
    ) -> None:
        self.ensemble = ensemble
        fold = stratified_split(
            y, groups, min(HIDING_FOLDS, fold_count(len(y), groups)), AS_THEY_STAND
        )
        counts = np.bincount(y, minlength=len(ensemble.held.counts))
        self.folded = FoldedRows(rows, y, fold, counts, ensemble.held.d, ensemble.held.worth)
        self.learners: list[tuple[Learner, ...]] = []
        with one_blas_thread():
            for k in np.unique(fold) if fold.any() else ():
                self.learners.append(on_devices(self.folded.learners(fold != k, ensemble.names)))

    def log_f(self, hidden: Bool[np.ndarray, "#n d"]) -> Float[np.ndarray, "n N"]:
        rows, fold, d = self.folded.rows, self.folded.fold, self.folded.d
        n_classes = len(self.folded.counts)
        rows = np.hstack([rows[:, :-d], np.where(hidden, np.nan, rows[:, -d:])])
        # The rows are all of one case.
        weights = self.ensemble.weights_for(case_of(rows[:1], d).tolist(), None)[0]
        log_f = np.zeros((len(rows), n_classes))
        with one_blas_thread():
            for k, learners in enumerate(self.learners):
                log_f[fold == k] = weighted(learners, weights, rows[fold == k], n_classes)
        return log_f
