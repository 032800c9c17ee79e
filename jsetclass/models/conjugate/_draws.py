"""Direct draws from the closed form, and any sampler's draws under their usual names."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, UInt32

from jsetclass._arrays import Array, is_traced, namespace
from jsetclass.models._algebra import among, outer, product, root_of_inverse
from jsetclass.models.conjugate._posteriors import Posteriors
from jsetclass.models.data import Columns


def direct_draws(
    posteriors: Posteriors, count: int, key_data: UInt32[Array, "2"]
) -> Float[Array, "N L d p"]:
    """By Bartlett's decomposition. Each takes (1, x - origin) to a standard residual."""
    xp, kept = namespace(posteriors, key_data), posteriors.kept
    n_classes, d = posteriors.origin.shape
    shape = (n_classes, count, d)
    powers = posteriors.df[:, None, None] - kept.sum() + xp.maximum(xp.cumsum(kept), 1)
    chi: Array
    normal: Array
    if is_traced(posteriors, key_data):
        key = jax.random.wrap_key_data(jnp.asarray(key_data), impl="threefry2x32")
        keys = jax.random.split(key)
        chi = jax.random.chisquare(keys[0], powers, shape)
        normal = jax.random.normal(keys[1], (*shape, 1 + d))
    else:
        rng = np.random.default_rng(np.asarray(key_data))
        chi, normal = rng.chisquare(powers, shape), rng.standard_normal((*shape, 1 + d))
    is_free = np.tri(d, 1 + d, dtype=bool) & outer(xp.append(True, kept))[1:]
    lower = normal * is_free + np.eye(d, 1 + d, 1, bool) * xp.sqrt(chi)[..., None]
    return product(lower, posteriors.root[:, None])


def named_draws(
    root: Float[Array, "N L d p"], nu: Any, origin: Float[Array, "N q+d"], units: Columns
) -> dict[str, Any]:
    """In the user's units. A trait that is not kept gets NaN."""
    xp, d = namespace(root), root.shape[2]
    q, kept = len(units.kept) - d, units.kept[-d:]
    spread = root_of_inverse(among(kept, root[..., -d:]))
    covariance = product(spread, spread.mT)
    trend = -product(spread, product(product(root[..., -d:], spread).mT, root[..., :-d])).mT
    slopes = trend[..., 1:, :]
    mean = origin[:, None, q:] + trend[..., 0, :] - xp.sum(origin[:, None, :q, None] * slopes, 2)
    unit = xp.where(kept, units.spread[q:], np.nan)
    found = {"mean": units.centre[q:] + mean * unit}
    found["covariance" if nu is None else "scale"] = covariance * xp.outer(unit, unit)
    if q:
        found["slopes"] = slopes * (unit / units.spread[:q, None] * units.kept[:q, None])
    return found if nu is None else found | {"nu": nu}
