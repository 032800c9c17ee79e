"""Labelled rows in one view, raw or transformed, and what the candidates need to know of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass.models.conjugate import Moments, Prior, add_grams, completed, prior_gram
from jsetclass.models.data import Rows, Stack, indices_by, stacks, with_constant
from jsetclass.models.prior import pilot_fit
from jsetclass.models.product._centres import CentreLayout, Centres
from jsetclass.models.product._transform import Transform, fit_transform

FILLING_ROUNDS = 6
ROWS_AT_ONCE = 2**14


class Normals(NamedTuple):
    """Each class's posterior: its mean is ``trend`` at (1, covariates), and it predicts a t."""

    trend: Float[np.ndarray, "N 1+q d"]
    covariance: Float[np.ndarray, "N d d"]
    nu: Float[np.ndarray, "N"]
    rows: Float[np.ndarray, "N"]  # what the mean is worth

    @property
    def for_a_new_row(self) -> Float[np.ndarray, "N 1 1"]:
        """The doubt about the mean widens a prediction by this factor."""
        return 1 + 1 / self.rows[:, None, None]


@dataclass(frozen=True, eq=False)
class View:
    """``rows`` are (covariates, traits), with each gap at its expected value in the row's class."""

    transform: Transform
    layout: CentreLayout
    rows: Rows
    seen: Bool[np.ndarray, "n d"]
    y: Int[np.ndarray, "n"]
    counts: Int[np.ndarray, "N"]
    origin: Float[np.ndarray, "N q+d"]
    gap_gram: Float[np.ndarray, "N p p"] | float  # the spread that filled values lack

    @classmethod
    def of(
        cls, rows: Rows, y: Int[np.ndarray, "n"], layout: CentreLayout, d: int, bent: bool
    ) -> "View":
        n_classes = len(layout.first) - 1
        seen = ~np.isnan(rows[:, -d:])
        rows = rows.copy()
        traits = rows[:, -d:]
        traits[:, ~seen.any(axis=0)] = 0
        transform = fit_transform(traits, y, bent)
        traits[:] = transform.apply(traits)
        counts = np.bincount(y, minlength=n_classes)
        if not np.isnan(traits).any():
            origin = _totals(rows, y, n_classes) / np.maximum(counts[:, None], 1)
            return cls(transform, layout, rows, seen, y, counts, origin, 0.0)
        pilot = pilot_fit(rows, indices_by(y, n_classes), d, False, None, FILLING_ROUNDS)
        origin = pilot.moments.origin
        filled = pilot.filled[:, 1:] + origin[y]
        return cls(transform, layout, filled, seen, y, counts, origin, pilot.gap_gram)

    @property
    def d(self) -> int:
        return self.seen.shape[1]

    @property
    def q(self) -> int:
        return self.rows.shape[1] - self.d

    @cached_property
    def blind(self) -> Bool[np.ndarray, "N d"]:
        """The traits of which a class has no value. It may lie anywhere in their range."""
        if self.seen.all():
            return np.repeat(self.counts[:, None] == 0, self.d, axis=1)
        return _totals(self.seen, self.y, len(self.counts)) == 0

    @cached_property
    def _by_class(self) -> list[Stack]:
        return list(stacks(self.y, ROWS_AT_ONCE))

    @cached_property
    def _w(self) -> Float[np.ndarray, "n p"]:
        return with_constant(self.rows - self.origin[self.y])

    def moments(self, weight: Float[np.ndarray, "n"] | None = None) -> Moments:
        p = self.rows.shape[1] + 1
        of_gaps = np.broadcast_to(self.gap_gram, (len(self.counts), p, p))
        weight = np.ones(len(self.y)) if weight is None else weight
        gram = add_grams(of_gaps, self._w, weight, self._by_class)
        return Moments(self.counts, self.origin, gram)

    def prior_of(self, moments: Moments) -> Prior:
        return completed(None, moments, self.q)

    def normals_of(self, moments: Moments, prior: Prior) -> Normals:
        gram = moments.gram + prior_gram(prior, self.origin)
        first = self.q + 1
        trend = np.linalg.solve(gram[:, :first, :first], gram[:, :first, first:])
        scale = gram[:, first:, first:] - gram[:, first:, :first] @ trend
        at_origin = np.einsum("nq,nqd->nd", self.origin[:, : self.q], trend[:, 1:])
        trend[:, 0] += self.origin[:, self.q :] - at_origin
        nu = prior.df + self.counts - self.d + 1
        return Normals(trend, scale / nu[:, None, None], nu, np.maximum(gram[:, 0, 0], 1))

    @cached_property
    def normals(self) -> Normals:
        moments = self.moments()
        return self.normals_of(moments, self.prior_of(moments))

    @cached_property
    def shared_trend(self) -> Float[np.ndarray, "N 1+q d"]:
        """Each class's own level, with the slopes that the classes share."""
        trend = self.normals.trend.copy()
        slopes = np.average(trend[:, 1:], axis=0, weights=self.counts) if self.q else trend[0, 1:]
        trend[:, 0] += np.einsum("nq,nqd->nd", self.origin[:, : self.q], trend[:, 1:] - slopes)
        trend[:, 1:] = slopes
        return trend

    @cached_property
    def _mean_covariance(self) -> Float[np.ndarray, "d d"]:
        return np.average(self.normals.covariance, axis=0, weights=self.counts)

    def pooled(self, diagonal: float = 0.0) -> Float[np.ndarray, "d d"]:
        """The covariance within classes, moved this share of the way to its diagonal."""
        covariance = self._mean_covariance
        return (1 - diagonal) * covariance + diagonal * np.diag(np.diag(covariance))

    @cached_property
    def between(self) -> Float[np.ndarray, "d d"]:
        """The covariance of the classes' means."""
        means = self.shared_trend[:, 0]
        offsets = means - np.average(means, axis=0, weights=self.counts)
        return offsets.T * self.counts @ offsets / len(self.y)

    @cached_property
    def own_centres(self) -> Centres:
        return self.layout.centres(self.residuals(self.normals.trend), self.y)

    @cached_property
    def shared_centres(self) -> Centres:
        if not self.q:
            return self.own_centres
        return self.layout.centres(self.residuals(self.shared_trend), self.y)

    def residuals(self, trend: Float[np.ndarray, "N 1+q d"]) -> Float[np.ndarray, "n d"]:
        """Each row's traits, less its class's mean at its covariates."""
        found = self.rows[:, self.q :] - trend[self.y, 0]
        for k in range(self.q):
            found -= self.rows[:, k, None] * trend[self.y, k + 1]
        return found

    def squared_distances(self, normals: Normals) -> Float[np.ndarray, "n"]:
        """Of each row, from its own class."""
        residuals = self.residuals(normals.trend)
        precision = np.linalg.inv(normals.covariance)
        found = np.empty(len(self.y))
        for classes, index, _ in self._by_class:
            own = residuals[index]
            found[index] = np.einsum("bmd,bmd->bm", own @ precision[classes], own)
        return found


def _totals(values: np.ndarray, y: Int[np.ndarray, "n"], n_classes: int) -> np.ndarray:
    return np.column_stack([np.bincount(y, column, n_classes) for column in values.T])
