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
from jsetclass.models.conjugate import ClosedForm
from jsetclass.models.data import Dataset, Rows, Scaling, evenly_spaced
from jsetclass.models.montecarlo._mean import REPLICATES, tail_share
from jsetclass.models.montecarlo.custom._checked import Custom, traced_model
from jsetclass.models.montecarlo.custom._sites import (
    SiteLayout,
    is_factor,
    log_prob_by_row,
    site_log_prob,
    trace_of,
)
from jsetclass.models.montecarlo.pipeline import DrawnModel, one_class_of

# An outlier score averages the log density over this many draws.
SCORE_DRAWS = 32
PROBES = 8
EXAMPLES = 500


@jax.jit
def _log_density(density: DrawnModel, rows: Float[Array, "n q+d"]) -> Float[Array, "L n"]:
    return density.log_density(rows)


def _few(values: dict[str, Array]) -> dict[str, Array]:
    return jax.tree.map(lambda v: v[:: max(len(v) // SCORE_DRAWS, 1)], values)


def _surprise_tile(rows: Float[Array, "n q+d"], densities: DrawnModel) -> Array:
    """Minus the mean log density over a few draws, which is steady in the tails."""

    def one_class(density: DrawnModel) -> Array:
        return -DrawnModel(density.model, _few(density.values)).log_density(rows).mean(axis=0)

    return jax.lax.map(one_class, densities).T


@partial(jax.jit, static_argnums=0)
def _simulated_surprise(
    sites: SiteLayout, density: DrawnModel, rows: Float[Array, "n q+d"]
) -> Array:
    """The surprise of rows simulated from the posterior, at the covariates of ``rows``.

    A factor, or a distribution that cannot be drawn from, is taken at those rows themselves.
    """

    def one_draw(item: tuple[Array, Array, Array]) -> Array:
        key, draw, rows = item
        values = jax.tree.map(lambda v: v[draw], density.values)
        observed = {}
        for number, (name, site) in enumerate(sites.at(rows, values).items()):
            if name in sites.by_row and not is_factor(site):
                shape = site["fn"].expand(site_log_prob(site).shape)
                with suppress(NotImplementedError):
                    observed[name] = shape.sample(jax.random.fold_in(key, number))

        def log_density(values: dict[str, Array]) -> Array:
            return log_prob_by_row(sites.at(rows, values | observed), sites.by_row)

        return -jax.vmap(log_density)(_few(density.values)).mean(axis=0)

    draws = jnp.arange(len(rows)) * density.n_draws // len(rows)
    keys = jax.random.split(jax.random.key(0), len(rows))
    with engine.full_precision():
        return jax.lax.map(one_draw, (keys, draws, rows)).ravel()


@dataclass(frozen=True, eq=False)
class CustomDraws:
    """Each latent site's draws (N, L, ...).

    ``examples`` (N, m, p) are rows to simulate others like. The ``model`` is traced at each use,
    and must still give the log densities ``probe``.
    """

    values: dict[str, np.ndarray]
    examples: np.ndarray
    q: int
    model: Callable[..., Any]
    probe: Float[np.ndarray, "few"] | None = None

    @classmethod
    def of(cls, custom: Custom, densities: DrawnModel, data: Dataset) -> "CustomDraws":
        spaced = (own[np.arange(EXAMPLES) * len(own) // EXAMPLES] for own in data.members)
        examples = np.stack([data.rows[own] for own in spaced])
        found = cls(jax.device_get(densities.values), examples, data.q, custom.sites.model)
        return replace(found, probe=found._probe(custom))

    @property
    def shape(self) -> tuple[int, int]:
        first = next(iter(self.values.values()))
        return first.shape[0], first.shape[1]

    def take(self, c: int) -> "CustomDraws":
        values = {name: value[c : c + 1] for name, value in self.values.items()}
        return replace(self, values=values, examples=self.examples[c : c + 1])

    def densities(self, rows: Rows) -> Iterator[tuple[np.ndarray, Any, Any]]:
        yield np.arange(len(rows)), rows, DrawnModel(self._traced().model, self.values)

    def parameters(self, scaling: Scaling) -> dict[str, np.ndarray]:
        """The latent sites, and the deterministic ones that do not depend on the rows."""

        def derived(rows: Rows) -> dict[str, np.ndarray]:
            def one_draw(values: Mapping[str, Array]) -> dict[str, Array]:
                trace = trace_of(self.model, self.q, jnp.asarray(rows), values)
                return {
                    k: site["value"] for k, site in trace.items() if site["type"] == "deterministic"
                }

            with engine.full_precision():
                return jax.device_get(jax.vmap(jax.vmap(one_draw))(self.values))

        first = derived(self.examples[0, :1])
        second = derived(self.examples[-1, [0, -1]]) if first else {}
        same = {k: v for k, v in first.items() if np.array_equal(v, second[k], equal_nan=True)}
        return self.values | same

    def _probe(self, custom: Custom) -> Float[np.ndarray, "few"]:
        one_draw = {name: value[0, :1] for name, value in self.values.items()}
        rows = self.examples[0, evenly_spaced(self.examples.shape[1], PROBES)]
        return np.asarray(_log_density(DrawnModel(custom.model, one_draw), rows))[0]

    def _traced(self) -> Custom:
        custom = traced_model(self.model, self.q, self.examples.shape[-1])
        if self.probe is not None and not np.allclose(self._probe(custom), self.probe, 1e-3, 1e-3):
            raise ValueError(
                "your NumPyro model no longer gives the densities that it gave when it was fitted: "
                "the function, a value that it reads or JAX's precision has changed; restore that, "
                "or fit again"
            )
        return custom

    def surrogate(self) -> ClosedForm:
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
        """Posterior predictive p-values (Gelman, Meng & Stern 1996) of each row's surprise."""
        sites, model = self._traced()
        densities = DrawnModel(model, self.values)
        scores = engine.map_rows(_surprise_tile, rows, densities, 16 * SCORE_DRAWS * rows.shape[1])
        p = np.empty(scores.shape)
        for c, examples in enumerate(self.examples):
            like = np.resize(examples, (REPLICATES // 40, 40, examples.shape[1]))
            null = _simulated_surprise(sites, one_class_of(densities, c), like)
            # Counts tie, and rounding must not break a tie against the row.
            p[:, c] = tail_share(np.sort(null + 1e-5 * np.abs(null)), scores[:, c])
        return p
