"""The Student-t's degrees of freedom and overall scale, with the rows' weights integrated out.

Given the weights both are pinned down, so drawing them in turn with the weights would crawl. They
are drawn on a short grid instead. Unlike that of griddy Gibbs (Ritter & Tanner 1992), the grid goes
through the present values, which keeps the step exact.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jsetclass.models._student_t import log_fall, log_peak
from jsetclass.models.conjugate import NU_RATE, NU_SHAPE

NODES = 5
STEP = 1.5  # in posterior sd
RARE_NU = np.linspace(np.log(0.3), np.log(250), 16)
EVEN_SHARE = 0.25


def _chosen(log_p: Float[np.ndarray, "G J"], rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Gumbel noise turns the largest into a draw."""
    return np.argmax(log_p + rng.gumbel(size=log_p.shape), axis=0), np.arange(log_p.shape[1])


def _summing(label: Int[np.ndarray, "n"], count: int, weight: Float[np.ndarray, "n"]) -> Any:
    """The matrix (count, n) that takes a weighted sum by label."""
    return sparse.csr_array((weight, (label, np.arange(len(label)))), (count, len(label)))


class Tails:
    """For J classes. Row i belongs to ``owner[i]``, and has so many ``traits``.

    ``nu`` is a rough fit's, and the prior density has this ``power`` of the root's scale.
    """

    def __init__(
        self,
        owner: Int[np.ndarray, "n"],
        traits: Int[np.ndarray, "n"],
        nu: Float[np.ndarray, "J"],
        power: Float[np.ndarray, "J"],
    ) -> None:
        self.owner, self.traits = owner, traits.astype(np.float32)
        self.member = _summing(owner, len(nu), np.ones(len(owner)))
        # A kind of row is a class and a number of traits.
        width = traits.max(initial=0) + 1
        kinds, rows = np.unique(owner * width + traits, return_counts=True)
        self.kinds = np.divmod(kinds, width)
        self.of_kinds = _summing(self.kinds[0], len(nu), rows.astype(float))
        self.power = power + self.member @ traits
        # A light-tailed class says little about its nu.
        k, own = traits, nu[owner]
        of_nu = 3 + self.member @ (k / (own + k) * np.minimum(1, (k + 2) / (own + 2)) / 2)
        of_scale = 1 + 2 * power + 2 * self.member @ (k * own / (own + k + 2))
        self.step = STEP / np.sqrt([of_nu, of_scale])

    def _log_density(
        self, log_nu: Float[np.ndarray, "G J"], squared_scale: Any, distance: Float[np.ndarray, "n"]
    ) -> Float[np.ndarray, "G J"]:
        nu, (j, k) = np.exp(log_nu), self.kinds
        own = nu[:, j]
        constant = log_peak(own, k) - k / 2 * log_nu[:, j]
        log_p = NU_SHAPE * log_nu - NU_RATE * nu + (self.of_kinds @ constant.T).T
        # This is most of a sweep's work, and single terms need few digits.
        distance = np.minimum(distance, 1e30).astype(np.float32)
        narrow = np.array([nu, squared_scale / nu], np.float32)
        for total, own, stretch in zip(log_p, *narrow, strict=True):
            ratio = distance * stretch.take(self.owner)
            total -= self.member @ log_fall(ratio, own.take(self.owner), self.traits, roughly=True)
        return log_p

    def moved(
        self,
        nu: Float[np.ndarray, "J"],
        distance: Float[np.ndarray, "n"],
        prior_distance: Float[np.ndarray, "J"],
        rng: np.random.Generator,
    ) -> tuple[Float[np.ndarray, "J"], Float[np.ndarray, "J"]]:
        """Along a random line: the new nu, and what multiplies the squared distances."""
        place = np.arange(NODES)[:, None] - rng.integers(NODES, size=len(nu))
        angle = rng.uniform(0, np.pi, len(nu))
        log_nu = np.log(nu) + place * np.cos(angle) * self.step[0]
        log_scale = place * np.sin(angle) * self.step[1]
        squared = np.exp(2 * log_scale)
        log_p = self._log_density(log_nu, squared, distance)
        at = _chosen(log_p + self.power * log_scale - prior_distance * squared / 2, rng)
        return np.exp(log_nu[at]), squared[at]

    def with_rare_values(
        self, nu: Float[np.ndarray, "J"], distance: Float[np.ndarray, "n"], rng: np.random.Generator
    ) -> tuple[Float[np.ndarray, "J"], Float[np.ndarray, "J"]]:
        """Another nu for an imputation, and the log weight that makes up for how it was drawn.

        A far row's density falls like a power nu of its distance, so it comes almost wholly from
        values of nu that a chain may never visit. So some are drawn evenly from a wide grid. This
        is defensive importance sampling (Hesterberg 1995).
        """
        nearest = np.abs(np.log(nu) - RARE_NU[:, None]).argmin(axis=0)
        log_nu = RARE_NU[:, None] + np.log(nu) - RARE_NU[nearest]
        log_p = self._log_density(log_nu, 1, distance)
        log_p -= np.logaddexp.reduce(log_p, axis=0)
        proposal = np.log((1 - EVEN_SHARE) * np.exp(log_p) + EVEN_SHARE / len(RARE_NU))
        at = _chosen(proposal, rng)
        return np.exp(log_nu[at]), (log_p - proposal)[at]
