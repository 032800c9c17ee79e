"""Standard units for rows that may have missing values, in arrays of fixed shape."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jsetclass.models.conjugate import Prior
from jsetclass.models.conjugate.device import columns_of


class RowUnits(NamedTuple):
    """A trait that is constant, or a copy of others, is not ``kept``: it counts as missing."""

    centre: Float[Array, "q+d"]
    spread: Float[Array, "q+d"]
    kept: Bool[Array, "d"]

    @classmethod
    def of(cls, rows: Float[Array, "n q+d"], q: int) -> "RowUnits":
        """From medians and geometric means, so that a far value costs the others no digits."""
        traits = rows[:, q:]
        centre = jnp.append(rows[:, :q].mean(axis=0), jnp.nan_to_num(jnp.nanmedian(traits, axis=0)))
        distance = jnp.abs(rows - centre)
        spread = jnp.exp(jnp.mean(jnp.log(distance), axis=0, where=distance > 0))
        varies = jnp.nanmax(rows, axis=0) > jnp.nanmin(rows, axis=0)
        # A constant covariate is 0 in these units, in new rows too.
        spread = jnp.where(varies, spread, jnp.where(jnp.arange(len(centre)) < q, np.inf, 1))
        return cls(centre, spread, varies[q:] & ~_copies(jnp.where(varies, rows, 0))[q:])

    @property
    def q(self) -> int:
        return len(self.centre) - len(self.kept)

    def apply(self, rows: Float[Array, "m q+d"]) -> Float[Array, "m q+d"]:
        used = jnp.append(jnp.ones(self.q, bool), self.kept)
        return jnp.where(used, (rows - self.centre) / self.spread, np.nan)

    def log_jacobian(self, rows: Float[Array, "m q+d"]) -> Float[Array, "m 1"]:
        """What turns a log density of these standard rows into one in the user's units."""
        by_trait = jnp.where(jnp.isnan(rows[:, self.q :]), 0, jnp.log(self.spread[self.q :]))
        return -by_trait.sum(axis=1, keepdims=True)

    def of_prior(self, prior: Prior) -> Prior:
        """The user's, in these units."""
        across, spread = self.spread[: self.q, None], self.spread[self.q :]
        across = jnp.where(jnp.isfinite(across), across, 1)
        slopes, precision = prior.slopes, prior.slope_precision
        return prior._replace(
            mean=(prior.mean - self.centre[self.q :]) / spread,
            scale=prior.scale / jnp.outer(spread, spread),
            slopes=None if slopes is None else slopes * across / spread,
            slope_precision=None if precision is None else precision / (across * across.T),
        )


def _copies(rows: Float[Array, "n q+d"]) -> Bool[Array, "q+d"]:
    """The columns that are linear functions of earlier ones, in rows enough to tell."""
    complete = ~jnp.isnan(rows).any(axis=1, keepdims=True)
    example = rows[complete.argmax()]
    filled = jnp.where(complete, rows, example)
    is_enough = complete.all() | (complete.sum() > 2 * rows.shape[1])
    return is_enough & (filled != example).any(axis=0) & ~columns_of(filled, complete[:, 0]).kept
