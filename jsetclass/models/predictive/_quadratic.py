"""Normal and Student-t log densities as a matrix product.

Each class has a frame, z = whiten @ (v - centre), in which its rows are near unit scale. Each
draw has a ``root`` (d, p) that takes (1, z) to a standard residual, so the squared distance is
linear in the products of (1, z) with itself.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Float

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass._engine import matmul

SplitRows: TypeAlias = Float[Array, "T q+d 2"]
Roots: TypeAlias = Float[Array, "N L d p"]

DRAWS_A_FEATURE = 4


def split(values: Float[Array, "*shape"]) -> Float[Array, "*shape 2"]:
    """Each value as the sum of two in the device's precision, so that 1e9 +- 1 survives."""
    if isinstance(values, jax.Array):
        return jnp.stack([values, jnp.zeros_like(values)], axis=-1)
    high = values.astype(engine.float_type())
    return np.stack([high, (values - high).astype(high.dtype)], axis=-1)


def feature_count(width: int) -> int:
    """F, for rows of this many covariates and traits."""
    return (width + 1) * (width + 2) // 2


def row_bytes(n_draws: int, width: int) -> int:
    """A kernel's working memory for one row: its draws, and its features while they are made."""
    return 4 * n_draws + 16 * feature_count(width)


class Frame(NamedTuple):
    centre: Float[Array, "*N q+d 2"]
    whiten: Float[Array, "*N q+d q+d"]

    def features(self, rows: SplitRows) -> Float[Array, "F T"]:
        """The distinct products of (1, z), for one class."""
        gap = rows - self.centre[None]
        z = jnp.clip(matmul(self.whiten, (gap[..., 0] + gap[..., 1]).T), -1e15, 1e15)
        w = jnp.pad(z, ((1, 0), (0, 0)), constant_values=1)
        i, j = np.triu_indices(len(w))
        return w[i] * w[j]


def distance_coefficients(root: Roots) -> Float[jax.Array, "N L F"]:
    """The c with c @ features = |root @ (1, z)|^2, for each draw."""
    i, j = np.triu_indices(root.shape[-1])

    def one_class(root: Float[Array, "L d p"]) -> Float[Array, "L F"]:
        # With draws last, the products run along contiguous memory.
        columns = jnp.transpose(root, (1, 2, 0))
        total = lax.fori_loop(
            0, len(columns), lambda k, total: total + columns[k][i] * columns[k][j],
            jnp.zeros((len(i), len(root)), root.dtype),
        )  # fmt: skip
        return (total * np.where(i == j, 1.0, 2.0)[:, None]).T

    return lax.map(one_class, root)


class NormalDensity(NamedTuple):
    """Draw l's log density is (typical + deviation[l]) @ features.

    The deviations' ``covariance`` is kept where it is much the smaller of the two.
    """

    frame: Frame
    typical: Float[Array, "*N F"]
    deviation: Float[Array, "*N L F"]
    covariance: Float[Array, "*N F F"] | None = None

    def log_density(self, rows: SplitRows) -> Float[Array, "L T"]:
        return matmul(self.typical[None, :] + self.deviation, self.frame.features(rows))


class StudentDensity(NamedTuple):
    """Draw l's log density is constant[l] - power[l] * log(1 + distance[l] @ features)."""

    frame: Frame
    distance: Float[Array, "*N L F"]  # coefficients of the squared distance over nu
    constant: Float[Array, "*N L"]
    power: Float[Array, "*N L"]

    def log_density(self, rows: SplitRows) -> Float[Array, "L T"]:
        distance = jnp.maximum(matmul(self.distance, self.frame.features(rows)), 0)
        return self.constant[:, None] - self.power[:, None] * jnp.log(1 + distance)


def student_constant(nu: Array, traits: float | Array) -> Array:
    """The log of a standard multivariate t's density at its centre."""
    return gammaln((nu + traits) / 2) - gammaln(nu / 2) - traits / 2 * jnp.log(nu * np.pi)


@jax.jit
def density_of(
    frame: Frame,
    root: Roots,
    log_det: Float[Array, "N L"],
    nu: Float[Array, "N L"] | None,
    traits: float,
) -> Any:
    """The density of ``traits`` observed traits, where ``log_det`` is that of the residual map."""
    distance = distance_coefficients(root)
    if nu is not None:
        constant = log_det + student_constant(nu, traits)
        return StudentDensity(frame, distance / nu[..., None], constant, (nu + traits) / 2)
    coefficients = (-distance / 2).at[..., 0].add(log_det - traits / 2 * np.log(2 * np.pi))
    typical = coefficients.mean(axis=1)
    deviation = coefficients - typical[:, None]
    n_draws, n_features = deviation.shape[1:]
    if n_draws < DRAWS_A_FEATURE * n_features:
        return NormalDensity(frame, typical, deviation)
    return NormalDensity(frame, typical, deviation, matmul(deviation.mT, deviation) / n_draws)
