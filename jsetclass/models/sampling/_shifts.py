"""Means that are unsure, from the same draws moved to where they matter. It runs on the host.

Multiplying a posterior by exp(h) moves its mean by about Cov(theta, h). So the draws are shifted by
that much and weighed again, as in moment matching (Paananen et al., arXiv 1906.08850). For a fold,
h is minus its log likelihood. For one row, the mean's numerator gets a shift of its own, whose h
also has the row's log density. That costs densities, and no gradient.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass.models._likelihood import DOUBTFUL, SMOOTHED
from jsetclass.models.sampling._folds import SortedRows, is_carried, is_large
from jsetclass.models.sampling._model import BLOCK_ROWS, Drawn, Problem, log_densities
from jsetclass.models.sampling._psis import pareto_k
from jsetclass.models.sampling._weights import weighted_mean


class Shifts(NamedTuple):
    """One problem's draws. ``kept`` are its rows, and ``log_posterior`` is that of its draws.

    Densities are taken under the ``prior`` of the fold at hand.
    """

    drawn: Drawn
    j: int
    prior: Any
    table: SortedRows
    kept: Int[np.ndarray, "m"]
    log_posterior: Float[np.ndarray, "L"]

    @classmethod
    def of(cls, drawn: Drawn, j: int, problems: Problem, table: SortedRows) -> "Shifts":
        start, gap, gap_end, stop = problems.span[j]
        own = cls(drawn, j, problems.prior[j], table, np.r_[start:gap, gap_end:stop], np.zeros(0))
        return own._replace(log_posterior=np.add(*own._sums(drawn.theta[j], own.kept)))

    def _sums(self, theta: Array, rows: Int[np.ndarray, "m"]) -> tuple[Array, Array]:
        """Each draw's log prior density, and its log likelihood of these rows."""
        total = np.zeros(len(theta))
        for start in range(0, max(len(rows), 1), BLOCK_ROWS):
            own = self.table.rows[rows[start : start + BLOCK_ROWS]]
            log_prior, log_f = log_densities(
                self.drawn.model, self.drawn.c[self.j], theta, own, self.prior
            )
            total += log_f.sum(axis=0, dtype=float)
        return log_prior, total

    def _log_f(self, theta: Array, rows: Int[np.ndarray, "m"]) -> Float[Array, "m L"]:
        model, c = self.drawn.predictive.model, self.drawn.c[self.j]
        return log_densities(model, c, theta, self.table.rows[rows], self.prior)[1]

    def _moved(self, h: Float[Array, "L"], rest: Int[np.ndarray, "m"]) -> tuple[Array, Array]:
        """The shifted draws, and their log importance ratios for the posterior of the ``rest``."""
        theta, weights = self.drawn.theta[self.j], self.drawn.weights[self.j, :, 0]
        if len(rest) == len(self.kept) and np.ptp(h) < 1e-3:
            return theta, np.zeros(len(theta))
        theta = theta + np.nan_to_num((weights * (h - weights @ h)) @ (theta - weights @ theta))
        return theta, np.add(*self._sums(theta, rest)) - self.log_posterior

    def improve(self, folds: Any, rows: Int[np.ndarray, "m"]) -> None:
        """Estimate these rows of one fold anew, and write what is better into the ``FoldMeans``."""
        theta, weights, c = (
            self.drawn.theta[self.j],
            self.drawn.weights[self.j],
            self.drawn.c[self.j],
        )
        own = self._replace(prior=self.table.prior[rows[0]])
        in_fold = self.table.fold[self.kept] == self.table.fold[rows[0]]
        rest = self.kept[~in_fold]
        if in_fold.any() and is_large(in_fold.sum(), len(in_fold)):
            return
        if own.prior == self.prior:
            h = -self._sums(theta, self.kept[in_fold])[1] if in_fold.any() else np.zeros(len(theta))
        else:
            h = np.add(*own._sums(theta, rest)) - self.log_posterior
        moved, log_ratio = own._moved(h, rest)
        of_terms = log_ratio
        if len(rows) == 1:
            moved, of_terms = own._moved(h + own._log_f(theta, rows)[0], rest)
        top = log_ratio.max()
        log_ratio, of_terms = ((x - top).astype(weights.dtype) for x in (log_ratio, of_terms))
        k = pareto_k(log_ratio[None])
        length = engine.rows_in_cache(len(theta))
        for some in (rows[cut] for cut in engine.chunks(len(rows), length)):
            mean: Any = weighted_mean(own._log_f(moved, some) + of_terms, weights, log_ratio[None])
            was_doubtful = folds.status[some, c] == DOUBTFUL
            is_better = was_doubtful | (mean.error < folds.mean.error[some, c])
            is_better &= is_carried(
                k, mean.effective, weights, bool(in_fold.sum() == 1)
            ) & np.isfinite(mean.log_f)
            at = some[is_better]
            for old, new in zip(folds.mean, mean, strict=True):
                old[at, c] = new[is_better]
            folds.status[at[~folds.refitted[at, c]], c] = SMOOTHED
