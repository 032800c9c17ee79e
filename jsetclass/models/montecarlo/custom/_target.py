"""NUTS for a user's own NumPyro model.

The model is ``model(x)``, or ``model(x, covariates)``, for one class's rows. Its observed sites
have the rows as their first axis, and its latent sites do not depend on the number of rows.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Key

from jsetclass._arrays import Array
from jsetclass.models.montecarlo.custom._code import CustomCode
from jsetclass.models.montecarlo.custom._sites import log_prior, log_prob_by_row, sites_of

STARTS_TRIED = 32


class PaddedRows(NamedTuple):
    rows: Float[Array, "n q+d"]
    present: Bool[Array, "n"]


@dataclass(frozen=True)
class CustomTarget:
    code: CustomCode
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of the latent sites, unconstrained

    @property
    def dimension(self) -> int:
        return sum(int(np.prod(shape)) for _, shape in self.shapes)

    @property
    def is_light(self) -> bool:
        return False

    @property
    def nuts_options(self) -> dict[str, Any]:
        return {"dense_mass": self.dimension <= 20}

    def start(self, key: Key[Array, ""], problem: PaddedRows) -> Array:
        tried = jax.random.uniform(key, (STARTS_TRIED, self.dimension), minval=-2, maxval=2)
        energy = jax.vmap(self.potential, (0, None))(tried, problem)
        return tried[jnp.argmin(jnp.nan_to_num(energy, nan=jnp.inf))]

    def constrain(
        self, theta: Float[Array, "dimension"], rows: Float[Array, "n q+d"]
    ) -> tuple[dict[str, Array], Array]:
        """The latent sites' values, and the log Jacobian of the way there."""
        from numpyro.distributions.transforms import biject_to

        values: dict[str, Array] = {}
        log_jacobian = jnp.zeros(())
        start = 0
        # One site at a time, since a site's support may depend on those before it.
        for name, shape in self.shapes:
            free = theta[start : (start := start + int(np.prod(shape)))].reshape(shape)
            sites = sites_of(self.code.model, self.code.q, rows, values)
            transform = biject_to(sites[name]["fn"].support)
            values[name] = transform(free)
            log_jacobian += jnp.sum(transform.log_abs_det_jacobian(free, values[name]))
        return values, log_jacobian

    def log_densities(
        self, theta: Float[Array, "dimension"], rows: Float[Array, "n q+d"]
    ) -> tuple[Float[Array, ""], Float[Array, "n"]]:
        """The prior's, at theta, and each row's."""
        values, log_jacobian = self.constrain(theta, rows)
        sites = sites_of(self.code.model, self.code.q, rows, values)
        by_row = self.code.by_row
        return log_prior(sites, by_row) + log_jacobian, log_prob_by_row(sites, by_row)

    def potential(self, theta: Float[Array, "dimension"], problem: PaddedRows) -> Array:
        # Padding becomes copies of a real row, so that its gradient is finite before it is masked.
        rows = jnp.where(problem.present[:, None], problem.rows, problem.rows[:1])
        prior, by_row = self.log_densities(theta, rows)
        return -(prior + jnp.sum(jnp.where(problem.present, by_row, 0)))
