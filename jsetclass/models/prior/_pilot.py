"""A rough fit by EM, for data with gaps or heavy tails.

It supplies the default prior and the coordinates that NUTS works in. No likelihood is ever
computed from its filled-in rows.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jsetclass.models.prior._default import completed
from jsetclass.models.prior._moments import Moments
from jsetclass.models.prior._niw import Prior, prior_gram
from jsetclass.models.rows import patterns, with_constant

PILOT_ROUNDS = 25
NU_GRID = np.geomspace(0.7, 100, 24)
# nu ~ Gamma(shape, rate): mean 20, with room for very heavy tails.
NU_SHAPE, NU_RATE = 2.0, 0.1


class Pilot(NamedTuple):
    prior: Prior
    moments: Moments  # of the filled and weighed rows
    filled: Float[np.ndarray, "n p"]  # w = (1, v - origin), with gaps at their expected values
    weight: Float[np.ndarray, "n"]  # under 1 for a row far out in a heavy tail
    gap_gram: Float[np.ndarray, "N p p"]  # the spread that filled values lack
    nu: Float[np.ndarray, "N"]


def _best_nu(distance: np.ndarray, seen: np.ndarray) -> float:
    """The posterior mode of log nu, from squared distances over ``seen`` traits each."""
    step = len(distance) // 5000 + 1
    nu = NU_GRID[:, None]
    distance = distance[::step]
    seen = seen[::step]
    terms = special.gammaln((nu + seen) / 2) - special.gammaln(nu / 2) - seen / 2 * np.log(nu)
    terms -= (nu + seen) / 2 * np.log1p(distance / nu)
    return float(
        NU_GRID[
            np.argmax(step * terms.sum(axis=1) + NU_SHAPE * np.log(NU_GRID) - NU_RATE * NU_GRID)
        ]
    )


class _ClassRows:
    """One class's rows, grouped by their gaps."""

    def __init__(self, rows: np.ndarray, origin: np.ndarray, d: int) -> None:
        self.w = with_constant(np.nan_to_num(rows - origin))
        self.d = d
        self.missing = np.isnan(rows[:, -d:])
        self.parts = [part for part in patterns(rows[:, -d:]) if part[0].any()]
        self.weight = np.ones(len(rows))
        self.gap_gram = np.zeros((self.w.shape[1],) * 2)
        self.nu = np.inf

    def gram(self) -> np.ndarray:
        return self.w.T @ (self.w * self.weight[:, None]) + self.gap_gram

    def expect(self, gram: np.ndarray, df: float, heavy: bool) -> None:
        """Fill the gaps and weigh the rows, under the posterior with this ``gram`` and ``df``."""
        d = self.d
        root = np.linalg.inv(np.linalg.cholesky(gram))[-d:] * np.sqrt(df)
        if self.parts:
            precision = root[:, -d:].T @ root[:, -d:]
            masks = np.array([mask for mask, _ in self.parts])
            both = masks[:, :, None] & masks[:, None, :]
            conditional = np.linalg.inv(np.where(both, precision, np.eye(d))) * both
            pull = self.w @ root.T @ root[:, -d:]
            for covariance, (_, index) in zip(conditional, self.parts, strict=True):
                self.w[index, -d:] -= pull[index] @ covariance
            self.gap_gram[-d:, -d:] = np.tensordot(
                [len(index) for _, index in self.parts], conditional, 1
            )
        if heavy:
            distance = np.sum((self.w @ root.T) ** 2, axis=1)
            seen = d - self.missing.sum(axis=1)
            self.nu = _best_nu(distance, seen)
            self.weight = (self.nu + seen) / (self.nu + distance)


def pilot_fit(
    rows: np.ndarray, members: list[np.ndarray], d: int, heavy: bool, given: Prior | None
) -> Pilot:
    count = np.array([len(own) for own in members])
    q = rows.shape[1] - d
    nothing = np.full((1, rows.shape[1]), np.nan)
    by_class = (rows[own] if len(own) else nothing for own in members)
    medians = np.ma.stack([np.ma.median(np.ma.masked_invalid(own), axis=0) for own in by_class])
    origin = np.where(np.ma.getmaskarray(medians), medians.mean(axis=0).data, medians.data)
    classes = [
        _ClassRows(rows[own], centre, d) for own, centre in zip(members, origin, strict=True)
    ]
    variance = sum(np.sum(c.w[:, -d:] ** 2, axis=0) for c in classes) / np.sum(
        ~np.isnan(rows[:, -d:]), axis=0
    )
    for c in classes:
        c.gap_gram[-d:, -d:] = np.diag(c.missing.sum(axis=0) * variance)

    for _ in range(PILOT_ROUNDS):
        moments = Moments(count, origin, np.array([c.gram() for c in classes]))
        prior = completed(given, moments, q)
        posterior = moments.gram + prior_gram(prior, origin)
        for c, gram, df in zip(classes, posterior, prior.df + count, strict=True):
            c.expect(gram, df, heavy)

    filled = np.empty((len(rows), q + d + 1))
    weight = np.empty(len(rows))
    for own, c in zip(members, classes, strict=True):
        filled[own] = c.w
        weight[own] = c.weight
    gap_gram = np.array([c.gap_gram for c in classes])
    nu = np.array([c.nu for c in classes])
    moments = Moments(count, origin, np.array([c.gram() for c in classes]))
    return Pilot(prior, moments, filled, weight, gap_gram, nu)
