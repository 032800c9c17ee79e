"""Normal and Student-t log densities as a matrix product.

Each class has a frame, z = whiten @ (v - centre), in which its rows are near unit scale. Each
draw has a ``root`` (d, p) that takes (1, z) to a standard residual, so the squared distance is
linear in the products of (1, z) with itself.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, is_traced
from jsetclass._engine import matmul

# float32 reaches down to exp(-87), so exponents can be lowered this far with nothing lost, and
# overflow later.
HEADROOM = 50.0


def split(values: Array) -> Array:
    """Each value as the sum of two in the device's precision, so that 1e9 +- 1 survives."""
    if is_traced(values):
        return jnp.stack([values, jnp.zeros_like(values)], axis=-1)
    high = values.astype(engine.float_type())
    return np.stack([high, (values - high).astype(high.dtype)], axis=-1)


class Frame(NamedTuple):
    centre: Array
    whiten: Array

    def features(self, rows: Array) -> Array:
        """The distinct products of (1, z) for a tile of split rows: (F, T)."""
        gap = rows - self.centre[None]
        z = jnp.clip(matmul(self.whiten, (gap[..., 0] + gap[..., 1]).T), -1e15, 1e15)
        w = jnp.pad(z, ((1, 0), (0, 0)), constant_values=1)
        i, j = np.triu_indices(len(w))
        return w[i] * w[j]


def distance_coefficients(root: Array) -> Array:
    """From roots (N, L, d, p), the coefficients (N, L, F) of the squared distance."""
    i, j = np.triu_indices(root.shape[-1])

    def one_class(root: Array) -> Array:
        # With draws last, the products run along contiguous memory.
        columns = jnp.transpose(root, (1, 2, 0))
        total = lax.fori_loop(
            0, len(columns), lambda k, total: total + columns[k][i] * columns[k][j],
            jnp.zeros((len(i), len(root)), root.dtype),
        )  # fmt: skip
        return (total * np.where(i == j, 1.0, 2.0)[:, None]).T

    return lax.map(one_class, root)


class NormalDensity(NamedTuple):
    """Draw l's log density is (typical + deviation[l]) @ features."""

    frame: Frame
    typical: Array
    deviation: Array

    def log_density(self, rows: Array) -> Array:
        return matmul(self.typical[None, :] + self.deviation, self.frame.features(rows))


class StudentDensity(NamedTuple):
    frame: Frame
    distance: Array  # coefficients of the squared distance over nu
    constant: Array
    power: Array

    def log_density(self, rows: Array) -> Array:
        distance = jnp.maximum(matmul(self.distance, self.frame.features(rows)), 0)
        return self.constant[:, None] - self.power[:, None] * jnp.log(1 + distance)


def student_constant(nu: Array, traits: Array) -> Array:
    return gammaln((nu + traits) / 2) - gammaln(nu / 2) - traits / 2 * jnp.log(nu * np.pi)


@jax.jit
def density_of(frame: Frame, root: Array, log_det: Array, nu: Array | None, traits: Array) -> Any:
    """The density of ``traits`` observed traits, where ``log_det`` is that of the residual map."""
    distance = distance_coefficients(root)
    if nu is not None:
        constant = log_det + student_constant(nu, traits)
        return StudentDensity(frame, distance / nu[..., None], constant, (nu + traits) / 2)
    coefficients = (-distance / 2).at[..., 0].add(log_det - traits / 2 * np.log(2 * np.pi))
    typical = coefficients.mean(axis=1)
    return NormalDensity(frame, typical, coefficients - typical[:, None])


def _total(density: NormalDensity, features: Array) -> Array:
    # Product, exponential and sum fuse into one pass. The exponents average zero, so the sum is
    # at least L and cannot underflow. For a far row it can overflow.
    return jnp.exp(matmul(density.deviation, features)).sum(axis=0)


def quick_mean(density: NormalDensity, rows: Array, sign: Array) -> tuple[Array, Array]:
    """``stable_mean`` in two fused passes. A row that overflows reports no effective draws."""
    features = sign[None, :] * density.frame.features(rows)
    total = _total(density, features)
    squares = _total(density, 2 * features)
    log_f = matmul(density.typical, features) + jnp.log(total / len(density.deviation))
    return log_f, jnp.where(jnp.isfinite(squares), total / squares * total, 0)


def _likelihood_tile(tile: tuple[Array, Array], densities: NormalDensity) -> Array:
    rows, present = tile

    def one_class(density: NormalDensity) -> Array:
        features = density.frame.features(rows) * present[None, :]
        total = _total(density, features)

        def by_the_largest() -> Array:
            top = matmul(density.deviation, features).max(axis=0)
            return top + jnp.log(
                jnp.exp(matmul(density.deviation, features) - top[None, :]).sum(axis=0)
            )

        found = lax.cond(jnp.isfinite(total).all(), lambda: jnp.log(total), by_the_largest)
        return matmul(density.typical, features) + found - np.log(len(density.deviation))

    return lax.map(one_class, densities).T


@jax.jit
def _density_from_moments(centre: Array, offset: Array, scale_tril: Array) -> NormalDensity:
    d = offset.shape[-1]
    typical = scale_tril.mean(axis=1)
    whiten = jax.vmap(
        lambda c: jax.scipy.linalg.solve_triangular(c, jnp.eye(d, dtype=c.dtype), lower=True)
    )
    # root solves scale_tril @ root = [-offset, typical], by substitution on all draws at once.
    right = jnp.concatenate(
        [-offset[..., None], jnp.broadcast_to(typical[:, None], scale_tril.shape)], -1
    )

    def solve(item: tuple[Array, Array]) -> Array:
        lower, root = (jnp.transpose(x, (1, 2, 0)) for x in item)

        def eliminate(k: Array, root: Array) -> Array:
            below = jnp.where(jnp.arange(d)[:, None] > k, lower[:, k], 0) / lower[k, k][None, :]
            return root - below[:, None, :] * root[k][None]

        root = lax.fori_loop(0, d - 1, eliminate, root) / jnp.diagonal(lower).T[:, None, :]
        return jnp.transpose(root, (2, 0, 1))

    log_det = -jnp.log(jnp.diagonal(scale_tril, axis1=-2, axis2=-1)).sum(axis=-1)
    frame = Frame(centre, whiten(typical))
    _, middle, deviation = density_of(frame, lax.map(solve, (scale_tril, right)), log_det, None, d)
    return NormalDensity(frame, middle.at[:, 0].add(HEADROOM), deviation.at[..., 0].add(-HEADROOM))


def gaussian_log_likelihood(X: Any, mean: Any, scale_tril: Any) -> jax.Array:
    """log f_i(x) = log of the mean over draws l of Normal(x; mean[i, l], scale_tril[i, l]).

    Rows are tiled and spread over the devices, so n * N * L numbers never exist at once.
    It works under ``jit`` and ``vmap``.

    Args:
        X: rows, (n, d).
        mean: (N, L, d).
        scale_tril: the lower Cholesky factor of each covariance, (N, L, d, d).

    Returns:
        (n, N).
    """
    X = checks.in_range("X", X)
    mean = checks.in_range("mean", mean)
    scale_tril = checks.numeric("scale_tril", scale_tril)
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
    if not is_traced(scale_tril):
        total = scale_tril.sum(axis=(0, 1))
        if not (np.isfinite(total).all() and np.einsum("...ii->...i", scale_tril).min() > 0) or (
            np.triu(total, 1).any()
        ):
            raise ValueError(
                "scale_tril is not finite and lower triangular with a positive diagonal; "
                "give numpy.linalg.cholesky(covariance)"
            )
    n_classes, n_draws, d = mean.shape
    centre = mean.mean(axis=1)
    what = f"the coefficients of {n_classes} x {n_draws:,} draws of {d} traits"
    engine.require_memory(
        what, 16 * n_classes * n_draws * (d + 1) ** 2, "use fewer draws or traits"
    )
    densities = _density_from_moments(split(centre), mean - centre[:, None], scale_tril)
    rows = (split(X), np.ones(len(X), bool))
    return jax.device_put(
        engine.map_rows(_likelihood_tile, rows, densities, 4 * n_draws, 4 * n_classes, fused=True)
    )
