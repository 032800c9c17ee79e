"""Calling a user's NumPyro model on a table of rows, with its discrete latent sites summed out."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jsetclass._arrays import Array
from jsetclass.models.sampling.custom._program import Program, traced
from jsetclass.models.sampling.custom._sites import (
    Site,
    by_row,
    is_factor,
    log_prob,
    unvalidated,
    valid_log_prob,
)

# A row count that no other axis is likely to have.
MANY = 47
# Of one row's discrete sites together. The model is run for each.
MOST_ASSIGNMENTS = 256
BY_HAND = "with dist.MixtureSameFamily, or a factor of jax.nn.logsumexp over its values"


class _HasDiscreteSiteError(Exception):
    pass


def _is_latent(site: Site) -> bool:
    """It refuses the sites that NUTS could not draw from all the rows."""
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise ValueError(
            f"the plate {site['name']!r} subsamples, but NUTS needs every row at every step; leave "
            "out subsample_size"
        )
    if site["type"] != "sample" or site["value"] is not None:
        return False
    if "_scan_current_index" in site["infer"]:
        raise ValueError(
            f"the latent site {site['name']!r} is inside scan. If the rows share it, draw all its "
            "steps beforehand and scan over them; if each row has its own, add a factor from the "
            "forward algorithm or a Kalman filter instead"
        )
    return True


def _sites_of(model: Callable[..., Any], arguments: Any, value_of: Any) -> dict[str, Site]:
    from numpyro import handlers

    def substituted(site: Site) -> Any:
        return value_of(site) if _is_latent(site) else None

    run = handlers.seed(handlers.substitute(model, substitute_fn=substituted), 0)
    with unvalidated():
        return handlers.trace(run).get_trace(*arguments)


def _shape(site: Site) -> tuple[int, ...]:
    return site["fn"].shape(site["kwargs"]["sample_shape"])


def _support(site: Site) -> Array:
    """The values that one entry of a discrete site may take."""
    law = site["fn"]
    while hasattr(law, "base_dist"):
        law = law.base_dist
    if not law.has_enumerate_support or law.event_shape:
        raise ValueError(
            f"the discrete latent site {site['name']!r} has too many values to sum over; integrate "
            "it out, or sum over the likely ones with a factor of jax.nn.logsumexp"
        )
    return law.enumerate_support(expand=False).ravel()


def _any_value(site: Site) -> Array:
    if site["fn"].support.is_discrete:
        return jnp.broadcast_to(_support(site)[0], _shape(site))
    return site["fn"].support.feasible_like(jnp.zeros(_shape(site)))


class Function(NamedTuple):
    """A ``model`` of rows that have this ``width``, with q covariates before their traits.

    It takes ``x``, whose rows have this ``shape`` if they are no vectors; then ``y``, if it is a
    joint model of so many ``classes``; and then any ``covariates``. y is each row's first column.
    """

    model: Callable[..., Any]
    q: int
    width: int
    shape: tuple[int, ...] | None = None
    classes: int = 0

    def _arguments(self, rows: Float[Array, "n width"]) -> tuple[Array, ...]:
        first = bool(self.classes) + self.q
        x = rows[:, first:] if self.shape is None else rows[:, first:].reshape(-1, *self.shape)
        y = [rows[:, 0].astype(np.int32).clip(0, self.classes - 1)] if self.classes else []
        return x, *y, *([rows[:, first - self.q : first]] if self.q else [])

    def trace(self, rows: Float[Array, "n width"], value_of: Any) -> dict[str, Site]:
        """All its sites. ``value_of`` is asked once for each latent one that is continuous."""
        values: dict[str, Array] = {}

        def once(site: Site) -> Array:
            if site["fn"].support.is_discrete:
                raise _HasDiscreteSiteError
            if site["name"] not in values:
                values[site["name"]] = value_of(site)
            return values[site["name"]]

        try:
            return _sites_of(self.model, self._arguments(rows), once)
        except _HasDiscreteSiteError:
            return _sites_of(self._summed_out(rows.dtype), self._arguments(rows), once)

    def at(self, rows: Any, values: Mapping[str, Array], observed: Any = None) -> dict[str, Site]:
        """With these latent values, and these in place of what some sites have ``observed``."""
        from numpyro import handlers

        model = handlers.substitute(self.model, observed or {})
        return self._replace(model=model).trace(rows, lambda site: values[site["name"]])

    def observing(self, dtype: Any) -> Program:
        """From its arguments to the value of each sample site, at any parameters."""

        def observed(*arguments: Array) -> dict[str, Array]:
            sites = _sites_of(self.model, arguments, _any_value).items()
            return {k: v["value"] for k, v in sites if v["type"] == "sample" and not is_factor(v)}

        rows = jax.ShapeDtypeStruct((MANY, self.width), dtype)
        return traced(observed, *jax.eval_shape(self._arguments, rows))[0]

    def _survey(self, dtype: Any) -> tuple[dict[str, int], dict[str, tuple[int, tuple[int, ...]]]]:
        """Each site's axis of rows, if it has one; and each discrete one's values and row shape."""
        discrete = {}

        def any_value(site: Site) -> Array:
            if site["fn"].support.is_discrete:
                discrete[site["name"]] = len(_support(site)), _shape(site)
            return _any_value(site)

        def log_probs(rows: Array) -> dict[str, Array]:
            sites = _sites_of(self.model, self._arguments(rows), any_value).items()
            return {name: log_prob(site) for name, site in sites if site["type"] == "sample"}

        found = jax.eval_shape(log_probs, jax.ShapeDtypeStruct((MANY, self.width), dtype))
        axes = {name: x.shape.index(MANY) for name, x in found.items() if MANY in x.shape}
        for name, (count, shape) in discrete.items():
            if MANY not in shape:
                raise ValueError(
                    f"the latent site {name!r} is discrete and shared by the rows, so NUTS cannot "
                    "draw it; give it a value for each row, in a plate, or fit a model for each "
                    "of its values and compare those"
                )
            discrete[name] = count, tuple(1 if size == MANY else size for size in shape)
        return axes, discrete

    def _summed_out(self, dtype: Any) -> Callable[..., None]:
        """The same model, with all that it says of a row as one factor."""
        from numpyro import factor, handlers

        axes, discrete = self._survey(dtype)
        counts = [count for count, shape in discrete.values() for _ in range(np.prod(shape))]
        if np.prod(counts, dtype=float) > MOST_ASSIGNMENTS:
            raise ValueError(
                f"the discrete latent sites {', '.join(map(repr, discrete))} give a row "
                f"{np.prod(counts, dtype=float):.3g} cases, over the limit of {MOST_ASSIGNMENTS}; "
                f"sum each out yourself, {BY_HAND}"
            )
        ends = np.cumsum([np.prod(shape) for _, shape in discrete.values()])
        cases = np.split(np.indices(counts).reshape(len(counts), -1).T, ends[:-1], axis=1)
        cases_of = dict(zip(discrete, cases, strict=True))

        def in_case(case: dict[str, Any], site: Site) -> Any:
            if (name := site["name"]) not in case:
                return None
            index = case[name].reshape(discrete[name][1])
            return jnp.broadcast_to(_support(site)[index], _shape(site))

        def of_rows(shared: dict[str, Array], arguments: Any, case: dict[str, Any]) -> Array:
            model = handlers.substitute(self.model, substitute_fn=partial(in_case, case))
            with handlers.block():
                sites = _sites_of(model, arguments, lambda site: shared[site["name"]])
            return jnp.stack([by_row(valid_log_prob(sites[k]), at) for k, at in axes.items()]).sum(
                0
            )

        def summed_out(*arguments: Array) -> None:
            first = partial(in_case, {name: own[0] for name, own in cases_of.items()})
            prior = handlers.block(
                handlers.substitute(self.model, substitute_fn=first), hide=[*axes]
            )
            shared = {k: v["value"] for k, v in handlers.trace(prior).get_trace(*arguments).items()}
            by_case = jax.vmap(partial(of_rows, shared, arguments))(cases_of)
            factor(" and ".join(axes), jax.nn.logsumexp(by_case, axis=0))

        return summed_out
