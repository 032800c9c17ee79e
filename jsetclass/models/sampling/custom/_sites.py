"""Reading log densities, and what NumPyro would validate, from a model's sites."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jsetclass._arrays import Array

Site: TypeAlias = dict[str, Any]

# NumPyro keeps its handlers, and whether it validates, in globals that all threads share.
_NUMPYRO = threading.RLock()
SIMPLEX_TOLERANCE = 1e-4
# The distributions that another may be built on.
PARTS = ("base_dist", "mixing_distribution", "component_distribution", "component_distributions")
# In a site's checks, the name of the one on its own value.
SUPPORT = ""


@contextmanager
def unvalidated() -> Iterator[None]:
    with _NUMPYRO:
        from numpyro.distributions.distribution import validation_enabled

        with validation_enabled(False), jax.numpy_rank_promotion("allow"):
            yield


def is_factor(site: Site) -> bool:
    from numpyro.distributions import Unit

    distribution = site["fn"]
    while hasattr(distribution, "base_dist"):
        distribution = distribution.base_dist
    return isinstance(distribution, Unit)


def log_prob(site: Site) -> Array:
    """Unscaled, and whether or not the value and the arguments are valid."""
    distribution, value = site["fn"], site["value"]
    with unvalidated():
        try:
            return distribution.log_prob(value)
        except TypeError:
            if not distribution.support.is_discrete:
                raise
            # Rows are floats, and a categorical looks its values up.
            return distribution.log_prob(jnp.asarray(value).astype(int))


def by_row(log_probs: Array, axis: int) -> Float[Array, "n"]:
    """Summed over all axes but that of the rows."""
    return jnp.moveaxis(log_probs, axis, 0).reshape(log_probs.shape[axis], -1).sum(axis=1)


def _within(constraint: Any, value: Any) -> Any:
    """Whether an argument is valid, or ``None`` if an invalid one would give NaN in any case.

    A bound itself is allowed, since a rate may be exactly 0 or have been rounded to that.
    """
    from numpyro.distributions import constraints

    if constraint is constraints.simplex:
        return (value >= 0).all(axis=-1) & (abs(value.sum(axis=-1) - 1) < SIMPLEX_TOLERANCE)
    if hasattr(constraint, "base_constraint"):
        inner = _within(constraint.base_constraint, value)
        return None if inner is None else _all_over(inner, constraint.reinterpreted_batch_ndims)
    low, high = (getattr(constraint, end, None) for end in ("lower_bound", "upper_bound"))
    if low is None:
        return None if high is None else value <= high
    return value >= low if high is None else (value >= low) & (value <= high)


def _all_over(holds: Any, last_axes: int) -> Any:
    return holds.all(axis=tuple(range(-min(last_axes, holds.ndim), 0))) if np.ndim(holds) else holds


def _checks(distribution: Any, value: Any) -> Iterator[tuple[str, Any]]:
    """Each argument's name, and whether it is valid in each batch; and the same for a value."""
    from numpyro import distributions as dist

    if isinstance(distribution, dist.ExpandedDistribution):
        yield from _checks(distribution.base_dist, value)
    elif isinstance(distribution, dist.Independent):
        for name, holds in _checks(distribution.base_dist, value):
            yield name, _all_over(holds, distribution.reinterpreted_batch_ndims)
    elif isinstance(distribution, dist.MaskedDistribution):
        for name, holds in _checks(distribution.base_dist, value):
            yield name, jnp.logical_or(holds, jnp.logical_not(distribution._mask))
    else:
        if value is not None:
            yield SUPPORT, distribution.support(value)
        own = [name for name in distribution.arg_constraints if name in vars(distribution)]
        for name in own:
            holds = _within(distribution.arg_constraints[name], getattr(distribution, name))
            if holds is not None:
                yield f"{type(distribution).__name__}'s {name}", holds
        for part in () if own and isinstance(distribution, dist.TransformedDistribution) else PARTS:
            found = getattr(distribution, part, None)
            for inner in found if isinstance(found, list) else [found]:
                if isinstance(inner, dist.Distribution):
                    yield from ((name, jnp.all(holds)) for name, holds in _checks(inner, None))


def valid_log_prob(site: Site) -> Array:
    """Scaled, and -inf for each value or argument that is invalid."""
    found = log_prob(site) * (1 if site["scale"] is None else site["scale"])
    with unvalidated():
        for _, holds in _checks(site["fn"], None if is_factor(site) else site["value"]):
            found = jnp.where(holds, found, -np.inf)
    return found


def checks_of(site: Site) -> dict[str, Bool[Array, ""]]:
    """What NumPyro would validate, by name. A check that is known to pass is left out."""
    found: dict[str, Any] = {}
    value = site["value"] if site["is_observed"] and not is_factor(site) else None
    with unvalidated():
        for name, holds in _checks(site["fn"], value):
            if isinstance(holds, jax.Array) or not np.all(holds):
                found[name] = found[name] & jnp.all(holds) if name in found else jnp.all(holds)
    return found
