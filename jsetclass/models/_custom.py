"""A user's own NumPyro model as a family.

The model is ``model(x)``, or ``model(x, covariates)``, for one class's rows. Its observed sites
have the rows as their first axis, and its latent sites do not depend on the number of rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass.models._elliptical import REPLICATES, tail_share
from jsetclass.models._nuts import padded_length

# An outlier score averages the log density over this many draws.
SCORE_DRAWS = 32
STARTS_TRIED = 32


class Problem(NamedTuple):
    rows: Array
    present: Array


def _sites(
    model: Callable[..., Any], q: int, rows: Array, values: dict[str, Array]
) -> dict[str, Any]:
    """The model's sample sites, run on these rows with these values."""
    from numpyro import handlers
    from numpyro.distributions.distribution import validation_enabled

    arguments = (rows[:, q:], rows[:, :q]) if q else (rows,)
    with validation_enabled(False), jax.numpy_rank_promotion("allow"):
        run = handlers.substitute(handlers.seed(model, 0), data=values)
        trace = handlers.trace(run).get_trace(*arguments)
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


def _log_prob(site: dict[str, Any]) -> Array:
    distribution = site["fn"]
    value = site["value"]
    with jax.numpy_rank_promotion("allow"):
        log_prob = distribution.log_prob(value)
        if site["is_observed"]:
            log_prob = jnp.where(distribution.support(value), log_prob, -jnp.inf)
    return log_prob if site["scale"] is None else log_prob * site["scale"]


def _by_row(sites: dict[str, Any]) -> Array:
    observed = [_log_prob(site) for site in sites.values() if site["is_observed"]]
    return sum(log_prob.reshape(len(log_prob), -1).sum(axis=1) for log_prob in observed)


@dataclass(frozen=True)
class CustomTarget:
    model: Callable[..., Any]
    q: int
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of the latent sites, unconstrained

    @property
    def dimension(self) -> int:
        return sum(int(np.prod(shape)) for _, shape in self.shapes)

    @property
    def nuts_options(self) -> dict[str, Any]:
        return {"dense_mass": self.dimension <= 20}

    def start(self, key: Array, problem: Problem) -> Array:
        tried = jax.random.uniform(key, (STARTS_TRIED, self.dimension), minval=-2, maxval=2)
        energy = jax.vmap(self.potential, (0, None))(tried, problem)
        return tried[jnp.argmin(jnp.nan_to_num(energy, nan=jnp.inf))]

    def constrain(self, theta: Array, rows: Array) -> tuple[dict[str, Array], Array]:
        """The latent sites' values, and the log Jacobian of the way there."""
        from numpyro.distributions.transforms import biject_to

        values: dict[str, Array] = {}
        log_jacobian = jnp.zeros(())
        start = 0
        # One site at a time, since a site's support may depend on those before it.
        for name, shape in self.shapes:
            free = theta[start : (start := start + int(np.prod(shape)))].reshape(shape)
            transform = biject_to(_sites(self.model, self.q, rows, values)[name]["fn"].support)
            values[name] = transform(free)
            log_jacobian += jnp.sum(transform.log_abs_det_jacobian(free, values[name]))
        return values, log_jacobian

    def potential(self, theta: Array, problem: Problem) -> Array:
        # Padding becomes copies of a real row, so that its gradient is finite before it is masked.
        rows = jnp.where(problem.present[:, None], problem.rows, problem.rows[:1])
        values, log_jacobian = self.constrain(theta, rows)
        sites = _sites(self.model, self.q, rows, values)
        prior = sum(jnp.sum(_log_prob(site)) for site in sites.values() if not site["is_observed"])
        return -(prior + log_jacobian + jnp.sum(jnp.where(problem.present, _by_row(sites), 0)))


@partial(jax.tree_util.register_dataclass, data_fields=["values"], meta_fields=["model", "q"])
@dataclass(frozen=True, eq=False)
class CustomDensity:
    values: dict[str, Array]
    model: Callable[..., Any]
    q: int

    def log_density(self, rows: Array, observed: dict[str, Array] | None = None) -> Array:
        def one_draw(values: dict[str, Array]) -> Array:
            return _by_row(_sites(self.model, self.q, rows, values | (observed or {})))

        return jax.vmap(one_draw)(self.values)

    def surprise(self, rows: Array, observed: dict[str, Array] | None = None) -> Array:
        """Minus the mean log density over a few draws, which is steady in the tails."""
        few = jax.tree.map(lambda v: v[:: max(len(v) // SCORE_DRAWS, 1)], self.values)
        return -replace(self, values=few).log_density(rows, observed).mean(axis=0)


def _surprise_tile(rows: Array, densities: CustomDensity) -> Array:
    return jax.lax.map(lambda density: density.surprise(rows), densities).T


@jax.jit
def _simulated_surprise(density: CustomDensity, rows: Array) -> Array:
    """The surprise of rows simulated from the posterior, at the covariates of ``rows``."""

    def one_draw(item: tuple[Array, Array, Array]) -> Array:
        key, draw, rows = item
        values = jax.tree.map(lambda v: v[draw], density.values)
        observed = {}
        for number, (name, site) in enumerate(
            _sites(density.model, density.q, rows, values).items()
        ):
            if site["is_observed"]:
                shape = site["fn"].expand(_log_prob(site).shape)
                observed[name] = shape.sample(jax.random.fold_in(key, number))
        return density.surprise(rows, observed)

    n_draws = len(jax.tree.leaves(density.values)[0])
    draws = jnp.arange(len(rows)) * n_draws // len(rows)
    return jax.lax.map(
        one_draw, (jax.random.split(jax.random.key(0), len(rows)), draws, rows)
    ).ravel()


@dataclass(frozen=True, eq=False)
class CustomDraws:
    """Each latent site's draws (N, L, ...).

    ``examples`` (N, m, p) are rows to simulate others like.
    """

    values: dict[str, np.ndarray]
    examples: np.ndarray
    q: int
    model: Callable[..., Any]

    @property
    def shape(self) -> tuple[int, int]:
        first = next(iter(self.values.values()))
        return first.shape[0], first.shape[1]

    def take(self, c: int) -> "CustomDraws":
        values = {name: value[c : c + 1] for name, value in self.values.items()}
        return replace(self, values=values, examples=self.examples[c : c + 1])

    def densities(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Any, Any]]:
        yield np.arange(len(rows)), rows, CustomDensity(self.values, self.model, self.q)

    def parameters(self, scaling: Any) -> dict[str, np.ndarray]:
        return dict(self.values)

    def outlier_p_values(self, rows: np.ndarray) -> np.ndarray:
        densities = CustomDensity(self.values, self.model, self.q)
        scores = engine.map_rows(_surprise_tile, rows, densities, 16 * SCORE_DRAWS * rows.shape[1])
        p = np.empty(scores.shape)
        for c, examples in enumerate(self.examples):
            like = np.resize(examples, (REPLICATES // 40, 40, examples.shape[1]))
            null = _simulated_surprise(jax.tree.map(lambda v, c=c: v[c], densities), like)
            # Counts tie, and rounding must not break a tie against the row.
            p[:, c] = tail_share(np.sort(null + 1e-5 * np.abs(null)), scores[:, c])
        return p


def _inspect(model: Callable[..., Any], q: int, rows: np.ndarray) -> CustomTarget:
    """Check the model against its contract, by the shapes it gives for two row counts."""
    from numpyro.distributions.transforms import biject_to

    def latent_shapes(n: int) -> tuple[tuple[str, tuple[int, ...]], ...]:
        shapes = []

        def visit(rows: Array) -> None:
            sites = _sites(model, q, rows, {})
            if not any(site["is_observed"] for site in sites.values()):
                raise ValueError("the NumPyro model observes nothing; give a sample site obs=x")
            for name, site in sites.items():
                if site["is_observed"] and _log_prob(site).shape[:1] != (n,):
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
    return CustomTarget(model, q, shapes)


@partial(jax.jit, static_argnums=0)
def _constrain_all(target: CustomTarget, theta: Array, rows: Array) -> dict[str, Array]:
    return jax.vmap(jax.vmap(lambda one: target.constrain(one, rows)[0]))(theta)


class CustomFamily:
    default_warmup = 500

    def __init__(
        self, model: Callable[..., Any], q: int, rows: np.ndarray, members: list[np.ndarray]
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

    def draws(self, theta: np.ndarray, context: list[np.ndarray]) -> CustomDraws:
        values = jax.device_get(_constrain_all(self.target, theta, self.rows[:1]))
        return CustomDraws(values, np.stack(context), self.target.q, self.target.model)
