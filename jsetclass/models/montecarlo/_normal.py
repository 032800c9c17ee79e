"""The normal family on complete rows: NUTS sees each class's statistics, never its rows.

Whiten by the Cholesky factor of a class's posterior Gram matrix, and write the draw as a lower
triangular root b of the precision, beside the mean's coefficients in the same units. The posterior
density is then exp(-|b|^2 / 2) times a power of each diagonal entry (Bartlett's
decomposition; see Smith & Hocking 1972).
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Key

from jsetclass._arrays import Array
from jsetclass.models.conjugate import ClosedForm
from jsetclass.models.data import Rows
from jsetclass.models.draws import EllipticalDraws

# By the most dimensions that they serve. Each step size takes a whole tree (7, 15 or 31 steps) a
# little past the half orbit, where NUTS turns back.
STEP_AND_DEPTH = ((100, (0.55, 4)), (2000, (0.26, 5)), (np.inf, (0.125, 6)))


def off_diagonal(d: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Where a root's free entries lie, apart from its diagonal.

    In theta they follow that diagonal.
    """
    return np.tril_indices(d, p - d - 1, p)


def diagonal_powers(df: Any, d: int) -> Float[np.ndarray, "*N d"]:
    """The chi-squared degrees of freedom of each squared diagonal entry: df - d + 1, ..., df."""
    return np.asarray(df, float)[..., None] - d + 1 + np.arange(d)


def diagonal_unit(powers: Float[Array, "*N d"]) -> Array:
    """About the spread of a diagonal entry's log.

    A small class gets less, since its density ends in a steep wall.
    """
    return (2 * powers + 4) ** -0.5


def frame_of(gram: np.ndarray, df: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offset from the origin, and the whitening, that give a class's rows unit scale."""
    factor = np.linalg.cholesky(gram)
    whiten = np.linalg.inv(factor[..., 1:, 1:]) * np.sqrt(df)[..., None, None]
    return factor[..., 1:, 0] / factor[..., :1, 0], whiten


def roots_of(
    theta: Float[Array, "N L dimension"],
    powers: Float[Array, "N d"],
    df: Float[Array, "N"],
    kappa: Float[Array, "N"],
    p: int,
    xp: ModuleType,
) -> tuple[Any, Any]:
    """Each draw's root (N, L, d, p) in its class's frame, and the logs of its diagonal."""
    d = powers.shape[1]
    i, j = off_diagonal(d, p)
    spread = diagonal_unit(powers)[:, None]
    log_diagonal = theta[..., :d] * spread + xp.log(powers / df[:, None])[:, None] / 2
    others = theta[..., d:] / xp.sqrt(xp.where(j == 0, kappa[:, None], df[:, None]))[:, None]
    entries = xp.concatenate(
        [xp.exp(log_diagonal), others, xp.zeros_like(theta[..., :1])], axis=-1, dtype=theta.dtype
    )
    source = np.full((d, p), theta.shape[-1])
    source[np.arange(d), np.arange(p - d, p)] = np.arange(d)
    source[i, j] = d + np.arange(len(i))
    return xp.take(entries, source, axis=-1), log_diagonal


@dataclass(frozen=True)
class NormalTarget:
    d: int
    p: int

    @property
    def dimension(self) -> int:
        return self.d + len(off_diagonal(self.d, self.p)[0])

    @property
    def is_light(self) -> bool:
        return self.dimension <= 100

    @property
    def nuts_options(self) -> dict[str, Any]:
        # The posterior is round and of unit scale, so there is nothing to adapt. Adapting would
        # also blow rounding differences between devices up into different chains.
        step, depth = next(both for most, both in STEP_AND_DEPTH if self.dimension <= most)
        return {
            "adapt_mass_matrix": False,
            "adapt_step_size": False,
            "step_size": step,
            "max_tree_depth": depth,
        }

    def start(self, key: Key[Array, ""], powers: Float[Array, "*N d"]) -> Array:
        return jax.random.uniform(key, (self.dimension,), minval=-2, maxval=2)

    def potential(self, theta: Float[Array, "dimension"], powers: Float[Array, "*N d"]) -> Array:
        # The diagonal is sqrt(power) * exp(s). Terms of size n have cancelled inside expm1.
        s = theta[: self.d] * diagonal_unit(powers)
        return jnp.sum(powers * (jnp.expm1(2 * s) / 2 - s)) + jnp.sum(theta[self.d :] ** 2) / 2


class NormalProblems:
    default_warmup = 50

    def __init__(self, closed_form: ClosedForm, rows: Rows) -> None:
        self.closed_form = closed_form
        self.rows = rows
        self.target = NormalTarget(closed_form.d, closed_form.gram.shape[-1])

    def problem(self, c: int, left_out: np.ndarray) -> tuple[Array, ClosedForm]:
        own = self.closed_form.without(c, self.rows[left_out])
        return diagonal_powers(own.df[0], own.d), own

    def draws(self, theta: np.ndarray, context: list[ClosedForm]) -> EllipticalDraws:
        d = self.target.d
        p = self.target.p
        origin = np.concatenate([own.origin for own in context])
        gram = np.concatenate([own.gram for own in context])
        df = np.concatenate([own.df for own in context])
        offset, whiten = frame_of(gram, df)
        root, log_diagonal = roots_of(theta, diagonal_powers(df, d), df, gram[:, 0, 0], p, np)
        log_det = log_diagonal.sum(axis=-1) + np.linalg.slogdet(whiten[:, -d:, -d:])[1][:, None]
        return EllipticalDraws(origin + offset, whiten, df, root, log_det.astype(theta.dtype), None)
