"""Draws of a user's own NumPyro model, and its densities and outlier scores under them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass.models.predictive._closed_form import ClosedForm
from jsetclass.models.predictive._monte_carlo import REPLICATES, tail_share
from jsetclass.models.rows import Rows, Scaling

# An outlier score averages the log density over this many draws.
SCORE_DRAWS = 32


def sites_of(
    model: Callable[..., Any], q: int, rows: Float[Array, "n q+d"], values: dict[str, Array]
) -> dict[str, Any]:
    """The model's sample sites, run on these rows with these values."""
    from numpyro import handlers
    from numpyro.distributions.distribution import validation_enabled

    arguments = (rows[:, q:], rows[:, :q]) if q else (rows,)
    with validation_enabled(False), jax.numpy_rank_promotion("allow"):
        run = handlers.substitute(handlers.seed(model, 0), data=values)
        trace = handlers.trace(run).get_trace(*arguments)
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


def site_log_prob(site: dict[str, Any]) -> Array:
    """A site's scaled log density; minus infinity for an observation outside its support."""
    distribution = site["fn"]
    value = site["value"]
    with jax.numpy_rank_promotion("allow"):
        log_prob = distribution.log_prob(value)
        if site["is_observed"]:
            log_prob = jnp.where(distribution.support(value), log_prob, -jnp.inf)
    return log_prob if site["scale"] is None else log_prob * site["scale"]


def log_prob_by_row(sites: dict[str, Any]) -> Float[Array, "n"]:
    """Each row's log density, summed over the observed sites."""
    observed = [site_log_prob(site) for site in sites.values() if site["is_observed"]]
    by_site = [log_prob.reshape(len(log_prob), -1).sum(axis=1) for log_prob in observed]
    return jax.tree.reduce(jnp.add, by_site)


@partial(jax.tree_util.register_dataclass, data_fields=["values"], meta_fields=["model", "q"])
@dataclass(frozen=True, eq=False)
class OwnDensity:
    values: Mapping[str, Array]
    model: Callable[..., Any]
    q: int

    def log_density(
        self, rows: Float[Array, "n q+d"], observed: dict[str, Array] | None = None
    ) -> Array:
        def one_draw(values: dict[str, Array]) -> Array:
            return log_prob_by_row(sites_of(self.model, self.q, rows, values | (observed or {})))

        return jax.vmap(one_draw)(dict(self.values))

    def surprise(
        self, rows: Float[Array, "n q+d"], observed: dict[str, Array] | None = None
    ) -> Array:
        """Minus the mean log density over a few draws, which is steady in the tails."""
        few = jax.tree.map(lambda v: v[:: max(len(v) // SCORE_DRAWS, 1)], self.values)
        return -replace(self, values=few).log_density(rows, observed).mean(axis=0)


def _surprise_tile(rows: Float[Array, "n q+d"], densities: OwnDensity) -> Array:
    return jax.lax.map(lambda density: density.surprise(rows), densities).T


@jax.jit
def _simulated_surprise(density: OwnDensity, rows: Float[Array, "n q+d"]) -> Array:
    """The surprise of rows simulated from the posterior, at the covariates of ``rows``.

    A distribution that cannot be drawn from is taken at those rows themselves.
    """

    def one_draw(item: tuple[Array, Array, Array]) -> Array:
        key, draw, rows = item
        values = jax.tree.map(lambda v: v[draw], density.values)
        observed = {}
        for number, (name, site) in enumerate(
            sites_of(density.model, density.q, rows, values).items()
        ):
            if site["is_observed"]:
                shape = site["fn"].expand(site_log_prob(site).shape)
                with suppress(NotImplementedError):
                    observed[name] = shape.sample(jax.random.fold_in(key, number))
        return density.surprise(rows, observed)

    n_draws = len(jax.tree.leaves(density.values)[0])
    draws = jnp.arange(len(rows)) * n_draws // len(rows)
    return jax.lax.map(
        one_draw, (jax.random.split(jax.random.key(0), len(rows)), draws, rows)
    ).ravel()


@dataclass(frozen=True, eq=False)
class OwnDraws:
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

    def take(self, c: int) -> "OwnDraws":
        values = {name: value[c : c + 1] for name, value in self.values.items()}
        return replace(self, values=values, examples=self.examples[c : c + 1])

    def densities(self, rows: Rows) -> Iterator[tuple[np.ndarray, Any, Any]]:
        yield np.arange(len(rows)), rows, OwnDensity(self.values, self.model, self.q)

    def parameters(self, scaling: Scaling) -> dict[str, np.ndarray]:
        return dict(self.values)

    def outline(self) -> ClosedForm:
        n_classes, n_rows, width = self.examples.shape
        overall = self.examples.reshape(-1, width).var(axis=0)
        variance = self.examples.var(axis=1) + np.where(overall > 0, overall / 100, 1)
        return ClosedForm.around(
            self.examples.mean(axis=1),
            variance[..., None] * np.eye(width),
            np.full(n_classes, float(n_rows + width)),
            width - self.q,
        )

    def outlier_p_values(self, rows: Rows) -> np.ndarray:
        densities = OwnDensity(self.values, self.model, self.q)
        scores = engine.map_rows(_surprise_tile, rows, densities, 16 * SCORE_DRAWS * rows.shape[1])
        p = np.empty(scores.shape)
        for c, examples in enumerate(self.examples):
            like = np.resize(examples, (REPLICATES // 40, 40, examples.shape[1]))
            null = _simulated_surprise(jax.tree.map(lambda v, c=c: v[c], densities), like)
            # Counts tie, and rounding must not break a tie against the row.
            p[:, c] = tail_share(np.sort(null + 1e-5 * np.abs(null)), scores[:, c])
        return p
