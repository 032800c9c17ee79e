"""The traced twin of ``_normal``, for ``leave_one_out``: NUTS, and the left-out mean over draws."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jsetclass._engine import matmul
from jsetclass.models._chains import Sampler
from jsetclass.models.conjugate.device import Posteriors, members, rows_left_out
from jsetclass.models.draws import (
    LARGE_FOLD,
    MIN_BEFORE_CLOSED_FORM,
    Frame,
    NormalClasses,
    density_of,
    normal_mean,
    split,
)
from jsetclass.models.montecarlo._normal import NormalTarget, roots_of
from jsetclass.models.montecarlo._nuts import chain_numbers, in_lockstep


def _densities(
    posteriors: Posteriors, sampler: Sampler, key_data: UInt32[Array, "2"]
) -> NormalClasses:
    kept = posteriors.kept
    n_classes, d = posteriors.origin.shape
    df, kappa = posteriors.df, posteriors.root[:, 0, 0] ** -2
    powers = df[:, None] - kept.sum() + jnp.maximum(jnp.cumsum(kept), 1)
    jobs = np.ndindex(n_classes, sampler.chains)
    numbers = np.array([chain_numbers(sampler, c, chain) for c, chain in jobs])
    chains = in_lockstep(NormalTarget(d, d + 1), sampler.warmup, sampler.draws)
    theta = chains((numbers, jnp.repeat(powers, sampler.chains, axis=0)), key_data)[0]
    theta = theta.reshape(n_classes, -1, theta.shape[-1])

    root, log_diagonal = roots_of(theta, powers, df, kappa, d + 1, jnp)
    to_frame = posteriors.root[:, 1:] * jnp.sqrt(df)[:, None, None]
    whiten = to_frame[..., 1:]
    # The draws are about each class's mean, and the frame about its origin.
    root += jnp.pad(matmul(root[..., 1:], to_frame[:, None, :, :1]), [(0, 0)] * 3 + [(0, d)])
    log_diagonal += jnp.log(jnp.diagonal(whiten, axis1=1, axis2=2))[:, None]
    frame = Frame(split(posteriors.origin), whiten * kept[:, None])
    log_det = jnp.sum(log_diagonal * kept, axis=-1)
    densities = density_of(frame, root * kept[:, None], log_det, None, kept.sum())
    return NormalClasses(densities, jnp.minimum(df, kappa))


def noise_of_draws(
    X: Float[Array, "n d"],
    y: Int[Array, "n"],
    posteriors: Posteriors,
    sampler: Sampler,
    key_data: UInt32[Array, "2"],
) -> Float[Array, "n N"]:
    """The draws' log f less the exact one under the same prior; 0 where they are too few."""
    exact = rows_left_out(X, y, posteriors).log_f
    found = normal_mean(split(X), y, _densities(posteriors, sampler, key_data))
    member = members(y, exact.shape[1]).T
    too_large = member & (LARGE_FOLD * member.sum(axis=0) <= 1)
    return jnp.where(
        (found.effective >= MIN_BEFORE_CLOSED_FORM) & ~too_large, found.log_f - exact, 0
    )
