"""Rows with traits that the class never had. Those follow the prior, given the class's traits.

That law is wide, so it is enough to draw the row's weight and its missing values among the class's
traits once for each term.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jsetclass.models._algebra import whitening
from jsetclass.models.conjugate.predictive._ghk import LatentTile, ghk_path, latent_tiles
from jsetclass.models.conjugate.predictive._marginals import Observed, Scales, log_density
from jsetclass.models.conjugate.predictive._student_weight import with_drawn_weight
from jsetclass.models.data import Bounds


class AbsentTraits:
    """``scales`` are over the class's ``columns``."""

    def __init__(
        self,
        scales: Scales,
        columns: Bool[np.ndarray, "p"],
        prior_gram: Float[np.ndarray, "p p"],
        prior_df: float,
        uniforms: Float[np.ndarray, "2+d count"],
    ) -> None:
        self.scales = scales
        self.columns = columns
        self.uniforms = uniforms
        self.count = uniforms.shape[1]
        order = np.argsort(~columns, kind="stable")
        factor = np.linalg.cholesky(prior_gram[np.ix_(order, order)])
        s = columns.sum()
        self.whiten = np.linalg.inv(factor[:s, :s])
        self.slopes = factor[s:, :s]
        scale = factor[s:, s:] @ factor[s:, s:].T
        self.rest = Scales.of(whitening(scale)[None], 0, prior_df - len(scale) + 1, None)

    def log_terms(
        self, w: Float[np.ndarray, "n p"], missing: Bool[np.ndarray, "n p"], bounds: Bounds | None
    ) -> Iterator[tuple[Int[np.ndarray, "m"], Float[np.ndarray, "m count"]]]:
        own = np.s_[:, self.columns]
        for tile in latent_tiles(
            missing[own], bounds and bounds.take(own), self.scales, self.count
        ):
            log_f, filled, weight = self._of_own_traits(w[tile.rows][own], tile)
            rest = np.ix_(tile.rows, ~self.columns)
            given = self._given(
                filled, weight, w[rest], missing[rest], bounds and bounds.take(rest)
            )
            yield tile.rows, log_f + given

    def _of_own_traits(
        self, w: Float[np.ndarray, "m s"], tile: LatentTile
    ) -> tuple[Float[np.ndarray, "m #L"], Float[np.ndarray, "m s #L"], Float[np.ndarray, "m #L"]]:
        """The log terms of the class's traits, the rows with all those drawn, and their weights."""
        seen = Observed(self.scales.roots, w, tile.latent)
        n_missing = seen.k - len(tile.low)
        within = ghk_path(
            seen, self.scales.position(seen), tile, self.uniforms[2 + n_missing : 2 + seen.k]
        )
        at = within.at
        if at.nu is None:
            log_f, weight = log_density(at), np.ones((len(w), 1))
        else:
            log_f, weight = with_drawn_weight(at, self.uniforms[0])
        filled = np.repeat(w[..., None], self.count if seen.k else 1, axis=2)
        if seen.k:
            chi_squared = special.chdtri(at.v + at.k, self.uniforms[1])
            distance = at.ratio * (1 + at.leverage)
            spread = np.sqrt((1 / weight + at.leverage + distance) / chi_squared)
            noise = special.ndtri(self.uniforms[2 : 2 + n_missing, None]) * spread
            filled[np.arange(len(w)), tile.latent.T] = seen.latent.moves(
                np.vstack([noise, within.noise])
            )
        return log_f - within.log_density, filled, weight

    def _given(
        self,
        filled: Float[np.ndarray, "m s #L"],
        weight: Float[np.ndarray, "m #L"],
        rest: Float[np.ndarray, "m t"],
        missing: Bool[np.ndarray, "m t"],
        bounds: Bounds | None,
    ) -> Float[np.ndarray, "m #L"]:
        """The prior's log terms for the ``rest`` of each row."""
        z = self.whiten @ filled
        centre = self.slopes @ z
        leverage = np.einsum("mjl,mjl->ml", z, z) + 1 / weight - 1
        latent = missing | bounds.cells if bounds else missing
        residual = np.where(latent[..., None], 0, rest[..., None] - centre)
        log_terms = np.empty((len(rest), self.count))
        for tile in latent_tiles(missing, bounds, self.rest, self.count):
            seen = Observed(
                self.rest.roots, residual[tile.rows], tile.latent, leverage=leverage[tile.rows]
            )
            shift = tile.at_censored(centre[tile.rows])
            tile = tile._replace(low=tile.low - shift, high=tile.high - shift)
            uniforms = self.uniforms[len(self.uniforms) - len(shift) :]
            log_terms[tile.rows] = ghk_path(
                seen, self.rest.position(seen), tile, uniforms
            ).log_terms()
        return log_terms
