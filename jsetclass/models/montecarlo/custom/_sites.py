"""Running a user's own NumPyro model, and reading log densities from its sites."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jsetclass._arrays import Array

Trace: TypeAlias = dict[str, dict[str, Any]]

# NumPyro keeps its handlers, and whether it validates, in globals that all threads share.
_NUMPYRO = threading.RLock()
MOST_TERMS_ADDED = 32


@contextmanager
def _numpyro(validate: bool) -> Iterator[None]:
    with _NUMPYRO:
        from numpyro.distributions.distribution import validation_enabled

        with validation_enabled(validate), jax.numpy_rank_promotion("allow"):
            yield


def trace_of(
    model: Callable[..., Any], q: int, rows: Float[Array, "n q+d"], values: Mapping[str, Array]
) -> Trace:
    """All the model's sites, run on these rows with these values."""

    def value_of(site: dict[str, Any]) -> Array | None:
        if site["type"] != "sample":
            return None
        if site["name"] in values or site["is_observed"] or site["fn"].support.is_discrete:
            return values.get(site["name"])
        # Any value will do, and an improper prior cannot be drawn from.
        shape = site["fn"].shape(site["kwargs"]["sample_shape"])
        return site["fn"].support.feasible_like(jnp.zeros(shape))

    arguments = (rows[:, q:], rows[:, :q]) if q else (rows,)
    with _numpyro(validate=False):
        from numpyro import handlers

        run = handlers.substitute(handlers.seed(model, 0), substitute_fn=value_of)
        return handlers.trace(run).get_trace(*arguments)


def sites_of(
    model: Callable[..., Any], q: int, rows: Float[Array, "n q+d"], values: Mapping[str, Array]
) -> Trace:
    """The sample sites, which include factors."""
    trace = trace_of(model, q, rows, values)
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


def _wraps(distribution: Any, kind: str) -> bool:
    """Whether it is NumPyro's distribution of this name, or is built on one."""
    from numpyro import distributions

    while distribution is not None:
        if isinstance(distribution, getattr(distributions, kind)):
            return True
        distribution = getattr(distribution, "base_dist", None)
    return False


def is_factor(site: dict[str, Any]) -> bool:
    return _wraps(site["fn"], "Unit")


def _log_prob(distribution: Any, value: Array) -> Array:
    try:
        return distribution.log_prob(value)
    except TypeError:
        if not distribution.support.is_discrete:
            raise
        # Rows are floats, and a categorical looks its values up.
        return distribution.log_prob(jnp.asarray(value).astype(int))


def site_log_prob(site: dict[str, Any]) -> Array:
    """A site's scaled log density; minus infinity for an observation outside its support."""
    distribution = site["fn"]
    value = site["value"]
    checked = site["is_observed"] and not is_factor(site)
    # Only NumPyro's own check knows which cells a mask excuses.
    masked = checked and _wraps(distribution, "MaskedDistribution")
    with _numpyro(validate=masked):
        log_prob = _log_prob(distribution, value)
        if checked and not masked:
            log_prob = jnp.where(distribution.support(value), log_prob, -jnp.inf)
    return log_prob if site["scale"] is None else log_prob * site["scale"]


def log_prob_by_row(sites: Trace, by_row: tuple[str, ...]) -> Float[Array, "n"]:
    """Each row's log density, summed over the sites ``by_row``."""
    log_probs = [site_log_prob(sites[name]) for name in by_row]
    return jax.tree.reduce(jnp.add, [each.reshape(len(each), -1).sum(axis=1) for each in log_probs])


def log_prior(sites: Trace, by_row: tuple[str, ...]) -> Float[Array, ""]:
    """The other sites: the latent ones, and factors that have no value for each row."""
    others = [jnp.sum(site_log_prob(site)) for name, site in sites.items() if name not in by_row]
    return sum(others, jnp.zeros(()))


@dataclass(frozen=True)
class SiteLayout:
    """A model's ``latent`` sites with their unconstrained shapes, and those observed ``by_row``."""

    model: Callable[..., Any] = field(compare=False)
    identity: int
    q: int
    latent: tuple[tuple[str, tuple[int, ...]], ...]
    by_row: tuple[str, ...]

    def at(self, rows: Float[Array, "n q+d"], values: Mapping[str, Array]) -> Trace:
        return sites_of(self.model, self.q, rows, values)


def total_log_prob(site: dict[str, Any]) -> Float[Array, ""]:
    """The sum of ``site_log_prob``. A few terms are added one by one.

    On a CPU, XLA gives a short sum to a library, and with it all the steps before, which then run
    ten times slower.
    """
    from numpyro.distributions import Independent

    while isinstance(site["fn"], Independent):
        site = site | {"fn": site["fn"].base_dist}
    terms = jnp.ravel(site_log_prob(site))
    return (
        reduce(jnp.add, jnp.unstack(terms)) if 0 < len(terms) <= MOST_TERMS_ADDED else terms.sum()
    )
