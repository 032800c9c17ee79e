"""The mean of normal densities over draws, as one fused product, exponential and sum."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, ArrayLike, is_traced
from jsetclass._engine import matmul
from jsetclass._invalid import nan_unless
from jsetclass.models.draws._elliptical import Frame, NormalDensity, SplitRows, density_of, split
from jsetclass.models.draws._roots import row_bytes

# float32 reaches down to exp(-87), so exponents can be lowered this far with nothing lost, and
# overflow later.
HEADROOM = 50.0


def _likelihood_tile(
    tile: tuple[SplitRows, Bool[Array, "T"]], densities: NormalDensity
) -> Float[Array, "T N"]:
    rows, present = tile

    def one_class(density: NormalDensity) -> Array:
        features = density.frame.features(rows) * present[None, :]
        total = jnp.exp(matmul(density.deviation, features)).sum(axis=0)

        def by_the_largest() -> Array:
            top = matmul(density.deviation, features).max(axis=0)
            return top + jnp.log(
                jnp.exp(matmul(density.deviation, features) - top[None, :]).sum(axis=0)
            )

        found = lax.cond(jnp.isfinite(total).all(), lambda: jnp.log(total), by_the_largest)
        return matmul(density.typical, features) + found - np.log(len(density.deviation))

    return lax.map(one_class, densities).T


@jax.jit
def _density_from_moments(
    centre: Float[Array, "N d 2"],
    offset: Float[Array, "N L d"],
    scale_tril: Float[Array, "N L d d"],
) -> NormalDensity:
    """The densities of Normal(centre + offset, scale_tril @ scale_tril.T)."""
    d = offset.shape[-1]
    typical = scale_tril.mean(axis=1)
    whiten = jax.vmap(
        lambda c: jax.scipy.linalg.solve_triangular(c, jnp.eye(d, dtype=c.dtype), lower=True)
    )
    # root solves scale_tril @ root = [-offset, typical], by substitution on all draws at once.
    right = jnp.concatenate(
        [-offset[..., None], jnp.broadcast_to(typical[:, None], scale_tril.shape)], -1
    )

    def solve(item: tuple[jax.Array, jax.Array]) -> jax.Array:
        lower, root = (jnp.transpose(x, (1, 2, 0)) for x in item)

        def eliminate(k: jax.Array, root: jax.Array) -> jax.Array:
            below = jnp.where(jnp.arange(d)[:, None] > k, lower[:, k], 0) / lower[k, k][None, :]
            return root - below[:, None, :] * root[k][None]

        root = lax.fori_loop(0, d - 1, eliminate, root) / jnp.diagonal(lower).T[:, None, :]
        return jnp.transpose(root, (2, 0, 1))

    log_det = -jnp.log(jnp.diagonal(scale_tril, axis1=-2, axis2=-1)).sum(axis=-1)
    frame = Frame(centre, whiten(typical))
    density = density_of(frame, lax.map(solve, (scale_tril, right)), log_det, d)
    return NormalDensity(
        frame, density.typical.at[:, 0].add(HEADROOM), density.deviation.at[..., 0].add(-HEADROOM)
    )


def _mean_of_normals(X: Float[Array, "n d"], draws: tuple[Array, Array]) -> Float[Array, "n N"]:
    mean, scale_tril = draws
    n_classes, n_draws, d = mean.shape
    centre = mean.mean(axis=1)
    densities = _density_from_moments(split(centre), mean - centre[:, None], scale_tril)
    rows = (split(X), np.ones(len(X), bool))
    size = row_bytes(n_draws, d)
    return engine.map_rows(
        _likelihood_tile, rows, densities, size, using="jax", out_bytes=4 * n_classes, fused=True
    )


def _is_factor(scale_tril: Float[Array, "*n d d"]) -> Bool[jax.Array, "*n d d"]:
    d = scale_tril.shape[-1]
    with jax.numpy_rank_promotion("allow"):
        off_diagonal = np.tri(d, dtype=bool) | (scale_tril == 0)
        in_place = jnp.where(np.eye(d, dtype=bool), scale_tril > 0, off_diagonal)
    return jnp.isfinite(scale_tril) & in_place


def gaussian_log_likelihood(X: ArrayLike, mean: ArrayLike, scale_tril: ArrayLike) -> jax.Array:
    """The log of a normal density's mean over posterior draws that you have made yourself.

    Rows are tiled and spread over the devices, so n N L numbers never exist at once. It works under
    ``jit`` and ``vmap``, and a ``jax.Array`` stays on its devices.

    Args:
        X: rows (n, d).
        mean: each class's L draws of the mean, (N, L, d).
        scale_tril: the lower Cholesky factor of each draw's covariance, (N, L, d, d).

    Returns:
        log f, (n, N).

    Examples:
        >>> log_f = gaussian_log_likelihood([[0.0]], np.zeros((1, 1, 1)), np.ones((1, 1, 1, 1)))
        >>> round(float(log_f[0, 0]), 3)
        -0.919
    """
    X = checks.in_range("X", X, stay=True)
    mean = checks.in_range("mean", mean, stay=True)
    scale_tril = checks.numeric("scale_tril", scale_tril, stay=True)
    if not (
        X.ndim == 2
        and mean.shape[2:] == X.shape[1:]
        and scale_tril.shape == mean.shape + X.shape[1:]
    ):
        raise ValueError(
            f"X, mean and scale_tril have shapes {X.shape}, {mean.shape} and {scale_tril.shape}; "
            "give (n, d), (N, L, d) and (N, L, d, d)"
        )
    if mean.size == 0:
        raise ValueError(f"mean has shape {mean.shape}; give at least one class, draw and trait")
    if is_traced(scale_tril):
        scale_tril = nan_unless(_is_factor(scale_tril), scale_tril)
    elif not checks.passes_on_device(_is_factor, scale_tril):
        scale_tril = np.asarray(scale_tril)
        total = scale_tril.sum(axis=(0, 1))
        if not (np.isfinite(total).all() and np.einsum("...ii->...i", scale_tril).min() > 0) or (
            np.triu(total, 1).any()
        ):
            raise ValueError(
                "scale_tril is not finite and lower triangular with a positive diagonal; "
                "give numpy.linalg.cholesky(covariance)"
            )
    n_classes, n_draws, d = mean.shape
    what = f"the coefficients of {n_classes} x {n_draws:,} draws of {d} traits"
    engine.require_memory(
        what, 16 * n_classes * n_draws * (d + 1) ** 2, "use fewer draws or traits"
    )
    if engine.is_resident(X, mean, scale_tril):
        return engine.in_place(_mean_of_normals, (), X, (mean, scale_tril), by_row=True)
    return jax.device_put(_mean_of_normals(X, (mean, scale_tril)))
