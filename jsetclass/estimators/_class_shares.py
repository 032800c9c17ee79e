"""The class shares of an unlabelled sample, with intervals.

EM on the probabilities (Saerens, Latinne & Decaestecker 2002) finds the shares if the probabilities
are calibrated, and else it is biased. So its shares serve only as a prior. Under that prior, the
sample's mean probabilities are a mixture of those of each class's tuning rows, and the mixture's
weights are the shares. The Bayesian bootstrap of both means gives draws of them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import optimize, sparse

from jsetclass._groups import Groups, fold_count, shuffled

EM_STEPS = 50
# With this many, an interval's ends move by about 3% of its width from seed to seed.
DRAWS = 500
# More rows or groups than this are pooled, which leaves the variance of their mean as it is.
MOST_UNITS = 200
LEVEL = 0.95


def shares_by_em(proba: Float[np.ndarray, "n N"]) -> Float[np.ndarray, "N"]:
    """From probabilities under a flat prior. One imagined row of each class keeps all above 0."""
    n, n_classes = proba.shape
    shares = np.full(n_classes, 1 / n_classes)
    for _ in range(EM_STEPS):
        shares = (shares * (1 / (proba @ shares) @ proba) + 1) / (n + n_classes)
    return shares


class _Units(NamedTuple):
    """Sums of probabilities over sets of rows that are independent of each other."""

    sums: Float[np.ndarray, "units N"]
    owner: Int[np.ndarray, "units"]  # the class of its rows

    @classmethod
    def of(
        cls, proba: Float[np.ndarray, "n N"], y: Int[np.ndarray, "n"], groups: Groups
    ) -> "_Units":
        n = len(y)
        unit = shuffled(n) if groups is None else groups
        # Rows of a small class must not be pooled merely because their numbers agree.
        pairs, pair = np.unique(y * np.int64(unit.max() + 1) + unit, return_inverse=True)
        owner = pairs // (unit.max() + 1)
        place = (np.arange(len(pairs)) - np.searchsorted(owner, owner)) % MOST_UNITS
        cells, cell = np.unique((owner * MOST_UNITS + place)[pair], return_inverse=True)
        sums = sparse.csr_array((np.ones(n), (cell, np.arange(n)))) @ proba
        return cls(sums, cells // MOST_UNITS)

    def by_class(self, weight: Float[np.ndarray, "units"], count: int) -> np.ndarray:
        """The weighted sums of each of ``count`` classes."""
        units = np.arange(len(weight))
        return sparse.csr_array((weight, (self.owner, units)), (count, len(units))) @ self.sums


def _means(sums: Float[np.ndarray, "N N"]) -> Float[np.ndarray, "N N"]:
    """Each class's mean probabilities, from their sums. With no rows it is never confused."""
    sums = sums + 1e-9 * np.eye(len(sums))
    return sums / sums.sum(axis=1, keepdims=True)


def _mixture(
    of_new: Float[np.ndarray, "N"], of_classes: Float[np.ndarray, "N N"], n: int
) -> Float[np.ndarray, "N"]:
    """The shares, none negative, at which the classes' means come nearest to that of n new rows."""
    scale = 1 / np.sqrt(of_new + 1 / n)  # a mean of probabilities varies much as a count does
    shares = optimize.nnls((of_classes * scale).T, of_new * scale)[0]
    return shares / shares.sum()


def _draws(new: _Units, known: _Units, n: int) -> Float[np.ndarray, "draws N"]:
    rng = np.random.default_rng(0)
    n_classes = new.sums.shape[1]
    sums = known.by_class(np.ones(len(known.owner)), n_classes)
    units = np.bincount(known.owner, minlength=n_classes)
    rows_of_a_unit = np.where(units < MOST_UNITS, sums.sum(axis=1) / np.maximum(units, 1), 1)
    typical = _means(sums)
    found = np.empty((DRAWS, n_classes))
    for draw in range(DRAWS):
        of_new = rng.exponential(size=len(new.sums)) @ new.sums
        of_classes = known.by_class(rng.exponential(size=len(known.owner)), n_classes)
        # Each class gets half an imagined row that looks like any class. It allows for a
        # confusion that no known row shows.
        unseen = rng.gamma(0.5 / n_classes, size=(n_classes, n_classes)) @ typical
        of_classes += rows_of_a_unit[:, None] * unseen
        found[draw] = _mixture(of_new / of_new.sum(), _means(of_classes), n)
    return found


class Shares(NamedTuple):
    share: Float[np.ndarray, "N"]
    low: Float[np.ndarray, "N"]
    high: Float[np.ndarray, "N"]


def estimate_shares(
    proba: Float[np.ndarray, "n N"],
    groups: Groups,
    known: Float[np.ndarray, "m N"],
    y: Int[np.ndarray, "m"],
    known_groups: Groups,
) -> Shares:
    """From the probabilities of new rows and of labelled ``known`` rows, made under one prior."""
    n = fold_count(len(proba), groups)
    new = _Units.of(proba, np.zeros(len(proba), int), groups)
    draws = _draws(new, _Units.of(known, y, known_groups), n)

    # The best-fitting shares are often 0, and such a class would then always be missed. The draws'
    # mean is not, if the class could hide among others. Half a row more keeps every class possible.
    share = (n * draws.mean(axis=0) + 0.5 / draws.shape[1]) / (n + 0.5)

    # One more new row, of another class for the low end and of this one for the high end, gives
    # Clopper and Pearson's interval where no class is ever confused.
    extra = np.random.default_rng(1).beta(1, n, size=(DRAWS, 1))
    low = np.quantile(draws * (1 - extra), (1 - LEVEL) / 2, axis=0)
    high = np.quantile(draws * (1 - extra) + extra, (1 + LEVEL) / 2, axis=0)
    return Shares(share, np.minimum(low, share), np.maximum(high, share))
