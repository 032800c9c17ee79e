"""Coordinates in which a posterior is nearly a standard normal, and NUTS needs few steps.

They come from the Laplace approximation, or where that fails from some draws.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jsetclass._arrays import Array
from jsetclass._engine import matmul
from jsetclass.models.conjugate.device import whitening

PotentialAndSlope: TypeAlias = Callable[[Array], tuple[Array, Array]]

# Beyond this dimension a full matrix costs more than it saves, and only scales are learnt.
MOST_DENSE = 500
MOST_TRIALS = 500
# The search ends when a step promises less than this. The potential of a draw is about
# dimension / 2 above the mode's.
LEAST_GAIN = 1e-4
# A difference over this share of a number keeps half of float32's digits.
FIRST_REACH = 3e-4


class Coordinates(NamedTuple):
    """theta = centre + root @ z. A ``root`` with one axis is a diagonal."""

    centre: Float[Array, "dimension"]
    root: Float[Array, "dimension *dimension"]

    @classmethod
    def around(cls, centre: Float[Array, "dimension"]) -> "Coordinates":
        size = len(centre)
        unit = jnp.eye(size) if size <= MOST_DENSE else jnp.ones(size)
        return cls(centre, unit.astype(centre.dtype))

    def theta(self, z: Float[Array, "*L dimension"]) -> Float[Array, "*L dimension"]:
        return self.centre + (matmul(z, self.root.T) if self.root.ndim == 2 else z * self.root)

    def slope_in_z(self, slope: Float[Array, "dimension"]) -> Float[Array, "dimension"]:
        return matmul(slope, self.root) if self.root.ndim == 2 else slope * self.root

    def fitted_to(
        self, z: Float[Array, "L dimension"], used: Bool[Array, "L"], centre: Array
    ) -> "Coordinates":
        """With the covariance of the ``used`` draws, shrunk to its diagonal if they are few."""
        count = used.sum()
        deviation = jnp.where(used[:, None], z - z.mean(axis=0, where=used[:, None]), 0)
        # As in Stan, a chain that has not moved gets a thousandth of its former variance.
        variance = (jnp.sum(deviation**2, axis=0) + 5e-3) / (count + 5)
        if self.root.ndim == 1:
            return Coordinates(centre, self.root * jnp.sqrt(variance))
        covariance = matmul(deviation.T, deviation) / (count + 5 + len(centre))
        covariance = jnp.where(jnp.eye(len(centre), dtype=bool), variance, covariance)
        return Coordinates(centre, matmul(self.root, matmul(covariance, whitening(covariance).T)))


class _Search(NamedTuple):
    """The best point so far. The next to try is theta - step * direction."""

    theta: Float[Array, "dimension"]
    value: Float[Array, ""]
    direction: Float[Array, "dimension"]
    decrease: Float[Array, ""]  # what the slope promises for the whole way
    step: Float[Array, ""]
    memory: Any
    trials: Int[Array, ""]


def _mode(potential_and_slope: PotentialAndSlope, start: Float[Array, "dimension"]) -> Array:
    """By L-BFGS (Liu & Nocedal 1989).

    optax's own line search would compile the model's gradient three times, so this one backtracks.
    """
    import optax

    lbfgs = optax.scale_by_lbfgs()

    def try_next(search: _Search) -> _Search:
        theta = search.theta - search.step * search.direction
        value, slope = potential_and_slope(theta)
        direction, memory = lbfgs.update(slope, search.memory, theta)
        # Where the potential curves the wrong way, the memory would point uphill.
        is_downhill = jnp.sum(direction * slope) > 0
        direction = jnp.where(is_downhill, direction, slope / jnp.sqrt(jnp.sum(slope**2)))
        memory = jax.tree.map(partial(jnp.where, is_downhill), memory, lbfgs.init(start))
        moved = _Search(
            theta, value, direction, jnp.sum(direction * slope), jnp.ones(()), memory, search.trials
        )
        is_lower = (value < search.value) & jnp.isfinite(moved.decrease)
        shorter = search._replace(step=search.step / 4)
        found = jax.tree.map(partial(jnp.where, is_lower), moved, shorter)
        return found._replace(trials=search.trials + 1)

    def goes_on(search: _Search) -> Bool[Array, ""]:
        return (search.step * search.decrease > LEAST_GAIN) & (search.trials < MOST_TRIALS)

    far, one = jnp.array(np.inf, start.dtype), jnp.ones(())
    first = _Search(start, far, 0 * start, far, one, lbfgs.init(start), jnp.zeros((), int))
    return lax.while_loop(goes_on, try_next, first).theta


def _by_curvature(
    potential_and_slope: PotentialAndSlope, near: Coordinates, reach: Float[Array, ""]
) -> tuple[Coordinates, Bool[Array, ""]]:
    """A Newton step from the slopes at this ``reach`` along each axis, and whether it is sound."""
    size = len(near.centre)
    unit = jnp.eye(size)
    slopes = lax.map(
        lambda z: near.slope_in_z(potential_and_slope(near.theta(z))[1]),
        reach * jnp.vstack([unit, -unit]),
    )
    hessian = (slopes[:size] - slopes[size:]) / (2 * reach)
    hessian = (hessian + hessian.T) / 2
    whiten = whitening(hessian)
    is_positive = jnp.abs(matmul(matmul(whiten, hessian), whiten.T) - unit).max() < 0.1
    newton = matmul(whiten, slopes.mean(axis=0))
    found = Coordinates(near.theta(-matmul(newton, whiten)), matmul(near.root, whiten.T))
    return found, is_positive & (jnp.sum(newton**2) < size)


def laplace(
    potential_and_slope: PotentialAndSlope, start: Float[Array, "dimension"]
) -> tuple[Coordinates, Bool[Array, ""]]:
    """The mode and the curvature there, and whether they make a normal approximation.

    The curvature comes from differences: first close to the mode, and then over the one sd that
    this gives. There is no approximation if it is not positive, or if the search ended far off.
    """
    if len(start) > MOST_DENSE:
        return Coordinates.around(start), jnp.array(False)
    mode = _mode(potential_and_slope, start)
    near = Coordinates(mode, jnp.diag(1 + jnp.abs(mode)))
    found, is_sound = lax.scan(
        partial(_by_curvature, potential_and_slope), near, jnp.array([FIRST_REACH, 1.0])
    )
    return found, is_sound[-1]
