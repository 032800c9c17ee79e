"""Labelled rows in one view, raw or transformed, and what the candidates need to know of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass.models._algebra import whitening
from jsetclass.models.conjugate import Moments, Prior, fit_by_em, prior_gram, prior_in_use
from jsetclass.models.data import (
    Dataset,
    Rows,
    Stack,
    evenly_spaced,
    stacks,
    totals_by,
    with_constant,
)
from jsetclass.models.ensemble._centres import CentreLayout, Centres

# The origin's distance from the rows, as a share of their range. A negative one lies above them.
OFFSETS = np.array([0.003, 0.02, 0.1, 0.4, 1.5, -0.003, -0.02, -0.1, -0.4, -1.5])
# A transform must raise the log likelihood by this much.
LEAST_LOG_LIKELIHOOD_GAIN = 2.0
ROWS_FOR_A_TRANSFORM = 1000

# A round of EM leaves about the missing share of the filled values' error. It stops at this share.
FILLING_ERROR = 0.05
MOST_FILLING_ROUNDS = 3
# In sd. Beyond this float32 could not square a value, and any class is as wrong as another.
FURTHEST = 1e8


def split(
    rows: Rows, d: int
) -> tuple[Float[np.ndarray, "n 1+q"], Float[np.ndarray, "n d"], Bool[np.ndarray, "n d"]]:
    """(1, covariates); the traits, with 0 for a missing value; and which of them are seen."""
    rows = np.clip(rows, -FURTHEST, FURTHEST)
    seen = ~np.isnan(rows[:, -d:])
    return with_constant(rows[:, :-d]), np.where(seen, rows[:, -d:], 0), seen


class Transform(NamedTuple):
    """log(1 + bend * u) / bend, of u = (x - start) / length from 0 to 1, and straight beyond that.

    It makes skewed classes more nearly normal. The log's origin is placed by the rows and not at
    zero, so degrees Celsius and Fahrenheit give one result. A ``bend`` of 0 leaves the trait as it
    is. The result is then standardised.
    """

    start: Float[np.ndarray, "d"]
    length: Float[np.ndarray, "d"]
    bend: Float[np.ndarray, "d"]
    centre: Float[np.ndarray, "d"]
    spread: Float[np.ndarray, "d"]

    def apply(self, X: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        u = (X - self.start) / self.length
        if self.bend.any():
            inside = np.clip(u, 0, 1)
            u = _bent(inside, self.bend) + (u - inside) / (1 + self.bend * inside)
        return (u - self.centre) / self.spread


def _bent(u: Float[np.ndarray, "n d"], bend: Float[np.ndarray, "#d"]) -> Float[np.ndarray, "n d"]:
    return np.where(bend == 0, u, np.log1p(bend * u) / np.where(bend == 0, 1, bend))


def _best_bends(u: Float[np.ndarray, "n d"], y: Int[np.ndarray, "n"]) -> Float[np.ndarray, "d"]:
    """By the likelihood of normal classes with one variance, trait by trait."""
    order = np.argsort(y, kind="stable")
    starts = np.flatnonzero(np.diff(y[order], prepend=-1))
    seen = ~np.isnan(u[order])
    u = np.nan_to_num(u[order])
    count = np.add.reduceat(seen, starts, dtype=float)
    freedom = np.maximum(count - 1, 0).sum(axis=0)

    def log_likelihood(values: np.ndarray, log_slope: np.ndarray | float) -> np.ndarray:
        between = np.add.reduceat(values, starts) ** 2 / np.maximum(count, 1)
        total = np.sum(values**2, axis=0)
        within = total - between.sum(axis=0) + 1e-9 * total + 1e-300
        return freedom * (log_slope - np.log(within) / 2)

    bends = np.where(OFFSETS > 0, 1 / OFFSETS, -1 / (1 - OFFSETS))
    found = [log_likelihood(u, 0.0) + LEAST_LOG_LIKELIHOOD_GAIN]
    for bend in bends:
        logs = np.log1p(bend * u)
        mean_log = logs.sum(axis=0) / np.maximum(count.sum(axis=0), 1)
        found.append(log_likelihood(logs / bend, -mean_log))
    return np.append(0.0, bends)[np.argmax(found, axis=0)]


def fit_transform(X: Float[np.ndarray, "n d"], y: Int[np.ndarray, "n"], bent: bool) -> Transform:
    """Each trait needs a value in some row. Unless ``bent``, it only standardises."""
    start = np.nanmin(X, axis=0)
    length = np.nanmax(X, axis=0) - start
    length[length < 1e-9] = 1
    u = (X - start) / length
    some = evenly_spaced(len(y), ROWS_FOR_A_TRANSFORM)
    bend = _best_bends(u[some], y[some]) if bent else np.zeros_like(start)
    values = _bent(u, bend) if bend.any() else u
    mean, sd = (np.nanmean, np.nanstd) if np.isnan(u).any() else (np.mean, np.std)
    spread = sd(values, axis=0)
    return Transform(start, length, bend, mean(values, axis=0), np.where(spread > 1e-9, spread, 1))


class Normals(NamedTuple):
    """Each class's posterior: its mean is ``trend`` at (1, covariates), and it predicts a t."""

    trend: Float[np.ndarray, "N 1+q d"]
    covariance: Float[np.ndarray, "N d d"]
    nu: Float[np.ndarray, "N"]
    rows: Float[np.ndarray, "N"]  # what the mean is worth

    @property
    def for_a_new_row(self) -> Float[np.ndarray, "N 1 1"]:
        """The uncertainty of the mean widens a prediction by this factor."""
        return 1 + 1 / self.rows[:, None, None]


@dataclass(frozen=True, eq=False)
class View:
    """``rows`` are (covariates, traits). A missing value is what the row's class expects."""

    transform: Transform
    layout: CentreLayout
    rows: Rows
    seen: Bool[np.ndarray, "n d"]
    y: Int[np.ndarray, "n"]
    counts: Int[np.ndarray, "N"]
    origin: Float[np.ndarray, "N q+d"]
    missing_gram: Float[np.ndarray, "N p p"] | float  # the spread that filled values lack

    @classmethod
    def of(
        cls,
        rows: Rows,
        y: Int[np.ndarray, "n"],
        layout: CentreLayout,
        d: int,
        bent: bool,
        filling_rounds: int | None = None,
    ) -> "View":
        """By default, EM has as many ``filling_rounds`` as the share of missing values needs."""
        n_classes = layout.n_classes
        seen = ~np.isnan(rows[:, -d:])
        rows = rows.copy()
        traits = rows[:, -d:]
        traits[:, ~seen.any(axis=0)] = 0
        transform = fit_transform(traits, y, bent)
        traits[:] = transform.apply(traits)
        counts = np.bincount(y, minlength=n_classes)
        if not np.isnan(traits).any():
            origin = totals_by(rows, y, n_classes) / np.maximum(counts[:, None], 1)
            return cls(transform, layout, rows, seen, y, counts, origin, 0.0)
        needed = np.ceil(np.log(FILLING_ERROR) / np.log(np.isnan(traits).mean()))
        rounds = filling_rounds or int(min(needed, MOST_FILLING_ROUNDS))
        em = fit_by_em(Dataset(rows, y, d, counts), False, None, rounds)
        filled, origin = em.filled_rows(y), em.moments.origin
        return cls(transform, layout, filled, seen, y, counts, origin, em.rows.missing_gram)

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
        return totals_by(self.seen, self.y, len(self.counts)) == 0

    @cached_property
    def _by_class(self) -> list[Stack]:
        return list(stacks(self.y))

    @cached_property
    def _w(self) -> list[Float[np.ndarray, "B p m"]]:
        """For each stack of classes. The rows are last, since NumPy is slow along a short axis."""
        w = with_constant(self.rows - self.origin[self.y])
        return [
            np.ascontiguousarray((w[index] * real[..., None]).mT)
            for _, index, real in self._by_class
        ]

    def moments(self, weight: Float[np.ndarray, "n"] | None = None) -> Moments:
        p = self.rows.shape[1] + 1
        gram = np.array(np.broadcast_to(self.missing_gram, (len(self.counts), p, p)))
        for (classes, index, _), w in zip(self._by_class, self._w, strict=True):
            gram[classes] += (w if weight is None else w * weight[index][:, None]) @ w.mT
        return Moments(self.counts, self.origin, gram)

    def prior_of(self, moments: Moments) -> Prior:
        return prior_in_use(None, moments, self.q)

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
    def adjusted(self) -> Float[np.ndarray, "n d"]:
        """The traits, less what the shared slopes make of the covariates; NaN where missing."""
        shift = self.rows[:, : self.q] @ self.shared_trend[0, 1:]
        return np.where(self.seen, self.rows[:, self.q :] - shift, np.nan)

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
        # The map from w to a standard residual.
        level = normals.trend[:, 0] + np.einsum(
            "nq,nqd->nd", self.origin[:, : self.q], normals.trend[:, 1:]
        )
        trend = np.concatenate(
            [(level - self.origin[:, self.q :])[:, None], normals.trend[:, 1:]], 1
        )
        whiten = whitening(normals.covariance)
        root = np.concatenate([-whiten @ trend.mT, whiten], axis=2)
        found = np.empty(len(self.y))
        for (classes, index, real), w in zip(self._by_class, self._w, strict=True):
            z = root[classes] @ w
            found[index[real]] = np.einsum("bdm,bdm->bm", z, z)[real]
        return found
