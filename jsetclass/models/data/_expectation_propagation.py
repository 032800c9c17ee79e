"""The mean and covariance of a normal row that is censored, by expectation propagation.

Following Minka (2001), each bound is replaced by a normal *site* that gives its cell the mean and
variance that the bound would (Cunningham, Hennig & Lacoste-Julien, arXiv 1111.6832). With one
censored cell that is exact.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jsetclass.models._latent import Latent
from jsetclass.models._small_matrices import batch_first, batch_last
from jsetclass.models.data._censored import Bounds
from jsetclass.models.data._truncated import truncated_moments

# All sites move at once, so a whole step could overshoot.
STEP = 0.7


class Sites(NamedTuple):
    """A cell's site multiplies the density by exp(pull x - precision x^2 / 2)."""

    precision: Float[np.ndarray, "m d"]
    pull: Float[np.ndarray, "m d"]


class LatentMoments(NamedTuple):
    """Of the cells that are not numbers, with zeros for those that are."""

    mean: Float[np.ndarray, "m d"]
    covariance: Float[np.ndarray, "m d d"]
    sites: Sites

    @property
    def known(self) -> Float[np.ndarray, "m d"]:
        """The share of a number that each interval is worth."""
        return self.sites.precision * np.einsum("mii->mi", self.covariance)


def latent_moments(
    w: Float[np.ndarray, "m p"],
    precision: Float[np.ndarray, "m p d"],
    latent: Bool[np.ndarray, "m d"],
    bounds: Bounds,
    sites: Sites | None,
    rounds: int,
) -> LatentMoments:
    """Of each row's ``latent`` traits, which are missing or censored, given the rest of ``w``.

    ``precision`` is the traits' columns of the matrix of a row's squared distance. Earlier
    ``sites`` give it a start.
    """
    d = latent.shape[1]
    known = np.hstack([w[:, :-d], np.where(latent, 0, w[:, -d:])])
    pull = np.einsum("mp,mpd->md", known, precision)
    cells = bounds.cells
    low, high = bounds.take(cells)

    def under(sites: Sites) -> LatentMoments:
        block = precision[:, -d:] + sites.precision[..., None] * np.eye(d)
        law = Latent(batch_last(block), (pull - sites.pull).T, latent.T)
        return LatentMoments(law.moves().T, batch_first(law.covariance()), sites)

    step = STEP if sites else 1.0
    found = under(sites or Sites(np.zeros(pull.shape), np.zeros(pull.shape)))
    for _ in range(rounds):
        new = Sites(*(field.copy() for field in found.sites))
        variance = np.einsum("mii->mi", found.covariance)[cells]
        # Without its own site, a cell is normal with this precision and centre.
        rest = np.maximum(1 / variance - new.precision[cells], 1e-10 / variance)
        centre = (found.mean[cells] / variance - new.pull[cells]) / rest
        root = np.sqrt(rest)
        mean, share = truncated_moments((low - centre) * root, (high - centre) * root)
        new.precision[cells] += step * (rest / share - rest - new.precision[cells])
        wanted = (centre + mean / root) * rest / share - centre * rest
        new.pull[cells] += step * (wanted - new.pull[cells])
        found = under(new)
        step = STEP
    found.mean[cells] = np.clip(found.mean[cells], low, high)
    return found
