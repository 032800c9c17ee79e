"""NUTS for a user's own NumPyro model.

The model is ``model(x)``, or ``model(x, covariates)``, for one class's rows. Its observed sites
have the rows as their first axis, and its latent sites do not depend on the number of rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Key

from jsetclass._arrays import Array
from jsetclass.models.predictive import OwnDraws, log_prob_by_row, site_log_prob, sites_of
from jsetclass.models.rows import Rows
from jsetclass.models.samplers._batching import padded_length

STARTS_TRIED = 32


class Problem(NamedTuple):
    rows: Float[Array, "n q+d"]
    present: Bool[Array, "n"]


@dataclass(frozen=True)
class OwnTarget:
    model: Callable[..., Any]
    q: int
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of the latent sites, unconstrained

    @property
    def dimension(self) -> int:
        return sum(int(np.prod(shape)) for _, shape in self.shapes)

    @property
    def nuts_options(self) -> dict[str, Any]:
        return {"dense_mass": self.dimension <= 20}

    def start(self, key: Key[Array, ""], problem: Problem) -> Array:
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
            transform = biject_to(sites_of(self.model, self.q, rows, values)[name]["fn"].support)
            values[name] = transform(free)
            log_jacobian += jnp.sum(transform.log_abs_det_jacobian(free, values[name]))
        return values, log_jacobian

    def potential(self, theta: Float[Array, "dimension"], problem: Problem) -> Array:
        # Padding becomes copies of a real row, so that its gradient is finite before it is masked.
        rows = jnp.where(problem.present[:, None], problem.rows, problem.rows[:1])
        values, log_jacobian = self.constrain(theta, rows)
        sites = sites_of(self.model, self.q, rows, values)
        prior = sum(
            jnp.sum(site_log_prob(site)) for site in sites.values() if not site["is_observed"]
        )
        return -(
            prior + log_jacobian + jnp.sum(jnp.where(problem.present, log_prob_by_row(sites), 0))
        )


def _inspect(model: Callable[..., Any], q: int, rows: Rows) -> OwnTarget:
    """Check the model against its contract, by the shapes it gives for two row counts."""
    from numpyro.distributions.transforms import biject_to

    def latent_shapes(n: int) -> tuple[tuple[str, tuple[int, ...]], ...]:
        shapes = []

        def visit(rows: Float[Array, "n q+d"]) -> None:
            sites = sites_of(model, q, rows, {})
            if not any(site["is_observed"] for site in sites.values()):
                raise ValueError("the NumPyro model observes nothing; give a sample site obs=x")
            for name, site in sites.items():
                if site["is_observed"] and site_log_prob(site).shape[:1] != (n,):
                    raise ValueError(
                        f"the observed site {name!r} has no log density for each row; keep rows "
                        "as its first batch axis, outside to_event"
                    )
                if not site["is_observed"] and site["fn"].support.is_discrete:
                    raise ValueError(
                        f"the latent site {name!r} is discrete, which NUTS cannot draw; sum it out"
                    )
                if not site["is_observed"]:
                    shapes.append(
                        (
                            name,
                            biject_to(site["fn"].support).inverse_shape(jnp.shape(site["value"])),
                        )
                    )

        jax.eval_shape(visit, np.resize(rows, (n, rows.shape[1])))
        return tuple(shapes)

    shapes = latent_shapes(101)
    if not shapes or shapes != latent_shapes(103):
        raise ValueError(
            "the NumPyro model must have latent sites, and none with a value for each row; "
            "integrate those out (a negative binomial, say, for a Poisson with a gamma rate)"
        )
    return OwnTarget(model, q, shapes)


@partial(jax.jit, static_argnums=0)
def _constrain_all(
    target: OwnTarget, theta: Float[Array, "N L dimension"], rows: Float[Array, "n q+d"]
) -> dict[str, Array]:
    return jax.vmap(jax.vmap(lambda one: target.constrain(one, rows)[0]))(theta)


class OwnProblems:
    default_warmup = 500

    def __init__(
        self, model: Callable[..., Any], q: int, rows: Rows, members: list[np.ndarray]
    ) -> None:
        self.rows = rows
        self.members = members
        self.target = _inspect(model, q, rows)

    def problem(self, c: int, left_out: np.ndarray) -> tuple[Problem, np.ndarray]:
        everyone = self.members[c]
        rows = np.resize(self.rows[everyone], (padded_length(len(everyone)), self.rows.shape[1]))
        present = np.zeros(len(rows), bool)
        present[: len(everyone)] = ~np.isin(everyone, left_out)
        return Problem(rows, present), self.rows[everyone[np.arange(500) * len(everyone) // 500]]

    def draws(self, theta: np.ndarray, context: list[np.ndarray]) -> OwnDraws:
        values = jax.device_get(_constrain_all(self.target, theta, self.rows[:1]))
        return OwnDraws(values, np.stack(context), self.target.q, self.target.model)
