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
from jsetclass.models.data import Rows, Scaling, evenly_spaced
from jsetclass.models.montecarlo._mean import REPLICATES, tail_share
from jsetclass.models.montecarlo.custom._code import CustomCode, custom_code
from jsetclass.models.montecarlo.custom._sites import (
    is_factor,
    log_prob_by_row,
    site_log_prob,
    sites_of,
    trace_of,
)

# An outlier score averages the log density over this many draws.
SCORE_DRAWS = 32
PROBES = 8


@partial(jax.tree_util.register_dataclass, data_fields=["values"], meta_fields=["code"])
@dataclass(frozen=True, eq=False)
class CustomDensity:
    values: Mapping[str, Array]
    code: CustomCode

    def log_density(
        self, rows: Float[Array, "n q+d"], observed: dict[str, Array] | None = None
    ) -> Array:
        def one_draw(values: dict[str, Array]) -> Array:
            sites = sites_of(self.code.model, self.code.q, rows, values | (observed or {}))
            return log_prob_by_row(sites, self.code.by_row)

        with engine.full_precision():
            return jax.vmap(one_draw)(dict(self.values))

    def surprise(
        self, rows: Float[Array, "n q+d"], observed: dict[str, Array] | None = None
    ) -> Array:
        """Minus the mean log density over a few draws, which is steady in the tails."""
        few = jax.tree.map(lambda v: v[:: max(len(v) // SCORE_DRAWS, 1)], self.values)
        return -replace(self, values=few).log_density(rows, observed).mean(axis=0)


@jax.jit
def _log_density(density: CustomDensity, rows: Float[Array, "n q+d"]) -> Float[Array, "L n"]:
    return density.log_density(rows)


def _surprise_tile(rows: Float[Array, "n q+d"], densities: CustomDensity) -> Array:
    return jax.lax.map(lambda density: density.surprise(rows), densities).T


@jax.jit
def _simulated_surprise(density: CustomDensity, rows: Float[Array, "n q+d"]) -> Array:
    """The surprise of rows simulated from the posterior, at the covariates of ``rows``.

    A factor, or a distribution that cannot be drawn from, is taken at those rows themselves.
    """

    def one_draw(item: tuple[Array, Array, Array]) -> Array:
        key, draw, rows = item
        values = jax.tree.map(lambda v: v[draw], density.values)
        observed = {}
        code = density.code
        for number, (name, site) in enumerate(sites_of(code.model, code.q, rows, values).items()):
            if name in code.by_row and not is_factor(site):
                shape = site["fn"].expand(site_log_prob(site).shape)
                with suppress(NotImplementedError):
                    observed[name] = shape.sample(jax.random.fold_in(key, number))
        return density.surprise(rows, observed)

    n_draws = len(jax.tree.leaves(density.values)[0])
    draws = jnp.arange(len(rows)) * n_draws // len(rows)
    keys = jax.random.split(jax.random.key(0), len(rows))
    with engine.full_precision():
        return jax.lax.map(one_draw, (keys, draws, rows)).ravel()


@dataclass(frozen=True, eq=False)
class CustomDraws:
    """Each latent site's draws (N, L, ...).

    ``examples`` (N, m, p) are rows to simulate others like. During a fit the model's ``code`` is
    settled. Afterwards it is traced at each use, and must still give the log densities ``probe``.
    """

    values: dict[str, np.ndarray]
    examples: np.ndarray
    q: int
    model: Callable[..., Any]
    probe: Float[np.ndarray, "few"] | None = None
    code: CustomCode | None = None

    @property
    def shape(self) -> tuple[int, int]:
        first = next(iter(self.values.values()))
        return first.shape[0], first.shape[1]

    def take(self, c: int) -> "CustomDraws":
        values = {name: value[c : c + 1] for name, value in self.values.items()}
        return replace(self, values=values, examples=self.examples[c : c + 1])

    def densities(self, rows: Rows) -> Iterator[tuple[np.ndarray, Any, Any]]:
        yield np.arange(len(rows)), rows, self._density()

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

    def for_later(self) -> "CustomDraws":
        assert self.code is not None
        return replace(self, probe=self._probe(self.code), code=None)

    def _probe(self, code: CustomCode) -> Float[np.ndarray, "few"]:
        one_draw = {name: value[0, :1] for name, value in self.values.items()}
        rows = self.examples[0, evenly_spaced(self.examples.shape[1], PROBES)]
        return np.asarray(_log_density(CustomDensity(one_draw, code), rows))[0]

    def _density(self) -> CustomDensity:
        code = self.code or custom_code(self.model, self.q, self.examples.shape[-1])
        if self.probe is not None and not np.allclose(self._probe(code), self.probe, 1e-3, 1e-3):
            raise ValueError(
                "your NumPyro model no longer gives the densities that it gave when it was fitted: "
                "the function, a value that it reads or JAX's precision has changed; restore that, "
                "or fit again"
            )
        return CustomDensity(self.values, code)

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
        densities = self._density()
        scores = engine.map_rows(_surprise_tile, rows, densities, 16 * SCORE_DRAWS * rows.shape[1])
        p = np.empty(scores.shape)
        for c, examples in enumerate(self.examples):
            like = np.resize(examples, (REPLICATES // 40, 40, examples.shape[1]))
            null = _simulated_surprise(jax.tree.map(lambda v, c=c: v[c], densities), like)
            # Counts tie, and rounding must not break a tie against the row.
            p[:, c] = tail_share(np.sort(null + 1e-5 * np.abs(null)), scores[:, c])
        return p
