"""Means over imputations, with their standard errors."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jsetclass._engine import chunks, rows_in_cache
from jsetclass._progress import Progress, stage
from jsetclass.models._likelihood import (
    BATCHES,
    DOUBTFUL,
    DOUBTFUL_ERROR,
    REACH,
    Likelihood,
    batch_error,
    own_error,
    proba_error,
)
from jsetclass.models.conjugate.predictive._ghk import uniforms_for
from jsetclass.models.conjugate.predictive._imputations import Imputations
from jsetclass.models.data import Bounds, Rows

# A mean that rests on fewer effective terms has probably missed larger ones.
FEW_TERMS = 30


def whole_batches(count: float) -> int:
    return int(-(-count // BATCHES) * BATCHES)


class Estimate(NamedTuple):
    log_f: Float[np.ndarray, "m C"]
    error: Float[np.ndarray, "m C"]
    excess: Float[np.ndarray, "m C B"]  # as ``batch_error`` takes it


def _unseen(log_terms: Float[np.ndarray, "m L"]) -> Float[np.ndarray, "m"]:
    """The log of what terms beyond the largest would add to the mean.

    Their logs are taken to go on like a normal law through the largest and the sqrt(L)th largest.
    """
    count = log_terms.shape[1]
    rank = int(np.sqrt(count)) + 2
    top = log_terms.max(axis=1)
    z, lower = -special.ndtri((np.array([1, rank]) - 0.4) / count)
    sd = (top - np.partition(log_terms, -rank, axis=1)[:, -rank]) / (z - lower)
    return top + sd**2 / 2 - sd * z + special.log_ndtr(sd - z)


def _shares(log_terms: Float[np.ndarray, "*m L"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log of the mean, each term's share of it, and by how much it may be too low."""
    count = log_terms.shape[-1]
    top = log_terms.max(axis=-1)
    shares = np.exp(log_terms - top[..., None])
    total = shares.sum(axis=-1)
    shares /= total[..., None]
    log_mean = top + np.log(total / count)
    shortfall = np.zeros(top.shape)
    few = np.einsum("...l,...l->...", shares, shares) > 1 / min(count / 3, FEW_TERMS)
    if few.any():
        shortfall[few] = np.logaddexp(0, _unseen(log_terms[few]) - log_mean[few])
    return log_mean, shares, shortfall


def weighted_mean(
    log_terms: Float[np.ndarray, "m C L"], log_weights: Float[np.ndarray, "*m C L"]
) -> Estimate:
    """The mean of the terms over imputations, whose batches take turns."""
    *cells, count = log_terms.shape
    if count == 1:
        return Estimate(log_terms[..., 0], np.zeros(cells), np.zeros((*cells, BATCHES)))
    log_f, excess, shortfall = _shares(log_terms + log_weights)
    log_weight, shares, of_weights = _shares(log_weights)
    log_f -= log_weight
    excess -= shares
    shortfall = np.maximum(shortfall, of_weights)
    by_batch = excess.reshape(*cells, -1, BATCHES).sum(axis=2)
    between = batch_error(np.moveaxis(by_batch, -1, 0), np)
    independent = np.sqrt(np.einsum("mcl,mcl->mc", excess, excess))
    return Estimate(log_f, np.maximum(between, independent) + shortfall / REACH, by_batch)


def mean_of(
    classes: Sequence[Imputations],
    rows: Rows,
    count: int,
    bounds: Bounds | None,
    own_weight: Float[np.ndarray, "m C count"] | None = None,
) -> Estimate:
    """Each row's likelihood (m, C) from ``count`` imputations of each class.

    The classes have the same prior and traits, and equally many imputations. A row is left out of
    the class in which it has an ``own_weight`` above 0, which makes that mean a harmonic one.
    """
    cells = (len(rows), len(classes))
    found = Estimate(np.empty(cells), np.empty(cells), np.empty((*cells, BATCHES), np.float32))
    exact = classes[0].is_exact(rows, bounds)
    for part, terms in ((exact, 1), (~exact, count)):
        if not (part := np.flatnonzero(part)).size:
            continue
        joined = Imputations.joined(classes, terms)
        uniforms = np.tile(uniforms_for(terms, len(joined.has)), len(classes))
        weights = np.resize(joined.log_weight, (len(classes), terms))
        own = None if own_weight is None else own_weight[part, :, :terms].reshape(len(part), -1)
        for tile, flat in joined.log_terms(rows[part], uniforms, bounds and bounds.take(part), own):
            shape = (len(tile), -1, terms)
            harmonic = 0 if own is None else (flat * (own[tile] > 0)).reshape(shape)
            estimate = weighted_mean(flat.reshape(shape), weights - harmonic)
            for field, values in zip(found, estimate, strict=True):
                field[part[tile]] = values
    return found


# Means over few imputations, and over more wherever the error could move a probability.

# With more classes most cells are hopeless, and the first pass takes half as many imputations.
FEW_CLASSES = 16
# Work goes on until no likelihood adds more than this to the standard error of a probability.
WANTED_ERROR = 0.003
# More imputations than many need this many times that error.
URGENT = 2.0
MANY_IMPUTATIONS = 2048
# The leading class's own likelihood is wanted to this error too, whatever the others are.
WANTED_IN_LOGS = 0.1
# A user may weigh the likelihoods anew, so a flat class prior and this temperature are tried too.
HIGH_TEMPERATURE = 3.0


class Answer(NamedTuple):
    """Each of some rows in each of some classes, as a mean of so many ``terms``."""

    rows: Int[np.ndarray, "m"]
    classes: Int[np.ndarray, "C"]
    estimate: Estimate
    terms: int


# For some rows it is told how many imputations each class is to use at least, or 0 for none.
Estimator: TypeAlias = Callable[[Int[np.ndarray, "m"], Int[np.ndarray, "m N"]], Iterable[Answer]]


class Refiner:
    """The likelihoods of n rows as they are worked out. A row's do not depend on the other rows.

    ``most`` is how many imputations each class can give. ``used`` is how many each cell has had.
    A cell that is not ``wanted`` must keep the likelihood 0, with no error.
    """

    def __init__(
        self,
        n: int,
        counts: Int[np.ndarray, "N"],
        most: Int[np.ndarray, "N"],
        wanted: Bool[np.ndarray, "n N"] | bool = True,
    ) -> None:
        self.log_prior = np.log(counts)
        self.most = most
        self.wanted = np.broadcast_to(wanted, (n, len(counts)))
        self.log_f = np.where(self.wanted, 0.0, -np.inf)
        self.error = np.zeros(self.log_f.shape, np.float32)
        self.used = np.zeros(self.log_f.shape, np.int32)

    def _in_chunks(self, rows: Int[np.ndarray, "m"]) -> Iterator[Int[np.ndarray, "few"]]:
        return (rows[some] for some in chunks(len(rows), rows_in_cache(len(self.most))))

    def urgency(self, rows: Int[np.ndarray, "m"]) -> Float[np.ndarray, "m N"]:
        """What each cell's error does to the probabilities, over what is wanted."""
        found = [np.zeros((0, len(self.most)), np.float32)]
        for some in self._in_chunks(rows):
            log_f = self.log_f[some]
            own = self.error[some]
            flat = special.softmax(log_f, axis=1)
            counted = special.softmax(log_f + self.log_prior, axis=1)
            tempered = special.softmax(log_f / HIGH_TEMPERATURE + self.log_prior, axis=1)
            moves = [own_error(counted, own), own_error(flat, own) / 2]
            moves.append(own_error(tempered, own / HIGH_TEMPERATURE) / 2)
            found.append(np.max(moves, axis=0).astype(np.float32) / WANTED_ERROR)
        return np.concatenate(found)

    def run(self, estimate: Estimator, progress: Progress) -> None:
        first = BATCHES * (2 if len(self.most) <= FEW_CLASSES else 1)
        rows = np.arange(len(self.used))
        self.take_in(
            estimate(rows, np.int32(first) * self.wanted), progress, "likelihood", self.wanted
        )
        self.refine(estimate, progress)

    def take_in(
        self, answers: Iterable[Answer], progress: Progress, name: str, cells: np.ndarray
    ) -> None:
        """The answers are for the ``cells`` that are not 0. Some may get two, and some none."""
        left = int(np.count_nonzero(cells))
        advance = stage(progress, name, left)
        for rows, classes, found, count in answers:
            at = np.ix_(rows, classes)
            self.log_f[at], self.error[at], self.used[at] = found.log_f, found.error, count
            advance(done := min(found.log_f.size, left))
            left -= done
        advance(left)

    def refine(self, estimate: Estimator, progress: Progress) -> None:
        rows = np.arange(len(self.used))
        while True:
            rows = rows[(self.error[rows] > WANTED_ERROR).any(axis=1)]
            urgency, used = self.urgency(rows), self.used[rows]
            leads = self.log_f[rows] == self.log_f[rows].max(axis=1, keepdims=True)
            wanted = (urgency > 1) | leads & (self.error[rows] > WANTED_IN_LOGS)
            wanted &= ((used < MANY_IMPUTATIONS) | (urgency > URGENT)) & (used < self.most)
            if not (goes_on := wanted.any(axis=1)).any():
                return
            rows, counts = rows[goes_on], (np.minimum(4 * used, self.most) * wanted)[goes_on]
            before = self.used[rows]
            self.take_in(estimate(rows, counts), progress, "more imputations", counts)
            rows = rows[(self.used[rows] != before).any(axis=1)]

    def are_doubtful(
        self, rows: Int[np.ndarray, "m"], flat: bool = False
    ) -> Bool[np.ndarray, "m 1"]:
        """Under the classes' own shares, or under ``flat`` ones."""
        proba = special.softmax(self.log_f[rows] + (0 if flat else self.log_prior), axis=1)
        return proba_error(proba, self.error[rows]).max(axis=1, keepdims=True) > DOUBTFUL_ERROR

    def likelihood(self, status: Int[np.ndarray, "n N"]) -> Likelihood:
        """In a row that stays doubtful, the cells that make it so are marked."""
        error = self.error
        for rows in self._in_chunks(np.flatnonzero((error > DOUBTFUL_ERROR).any(axis=1))):
            proba = special.softmax(self.log_f[rows] + self.log_prior, axis=1)
            blamed: Bool[np.ndarray, "m N"] = own_error(proba, error[rows]) > WANTED_ERROR
            status[rows] = np.where(self.are_doubtful(rows) & blamed, DOUBTFUL, status[rows])
        return Likelihood(self.log_f, status, error)
