"""NumPyro's NUTS (Hoffman & Gelman 2014), in legs of a few dozen steps.

A leg's length is a number at run time, so warm-up, further draws and refits are one compiled
program. Between legs, the chains of a problem pool what they have learnt:

- In a *window*, they learn coordinates from their draws and slopes. A nearly normal posterior has
  its coordinates from ``_mode``, and needs no window.
- In the next leg they *tune* one step size.
- Then they *draw*. After a divergence they go back to windows, and aim at shorter steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass.models._chains import leaders
from jsetclass.models.sampling._mode import MOST_DENSE, STARTS, start_of
from jsetclass.models.sampling._model import Potentials, Problem, Target, potential_and_slope

LONGEST_LEG = 64
WINDOW = 48
WINDOWS = 4
WINDOWS_OF_A_RETRY = 2
TUNING_STEPS = 12
TUNING_AFTER_WINDOWS = 32
# Added to the variances of a window, so that a direction which it has not seen stays as it was.
RIDGE = 0.01
# The acceptance rate that each try aims at.
ACCEPTANCE = np.array([0.8, 0.9, 0.97])
# Chains in lockstep wait for the deepest tree.
DEEPEST_TREE, DEEPEST_IN_LOCKSTEP = 8, 6
# On an accelerator a step takes no longer for a thousand chains than for one. So each chain is
# split into branches, of about so many draws.
BRANCH_DRAWS = 32
# In more dimensions, the arithmetic of NUTS itself outweighs the cost of calling its steps.
MOST_IN_ONE_KERNEL = 100
# The potential of a chain that has not begun. It accepts any first move, so that the gradient
# need not be compiled a second time for the start.
NOT_BEGUN = 1e30


class ChainSettings(NamedTuple):
    """What is static in a fit. ``None`` is as many draws, or as much warm-up, as is needed."""

    n_classes: int
    chains: int
    draws: int | None
    warmup: int | None
    target_accept_prob: float | None = None
    largest_class: int | None = None  # a bound on its rows, if one is known


class _Point(NamedTuple):
    """In the coordinates z, in which theta = centre + root @ z."""

    z: Float[Array, "*each D"]
    potential: Float[Array, "*each"]
    slope: Float[Array, "*each D"]


class _Leg(NamedTuple):
    """One chain's next ``length`` steps. With an ``acceptance`` of 0 the step size is fixed.

    ``streams`` number its random numbers, those that scatter its start, and the leg.
    """

    problem: Problem
    centre: Float[Array, "D"]
    root: Float[Array, "D *D"]
    step: Float[Array, ""]
    acceptance: Float[Array, ""]
    length: Int[Array, ""]
    scatter: Float[Array, ""]  # the length of a first move
    point: _Point
    streams: Int[Array, "3"]


def _leg(tile: int, leg: _Leg, target: Target) -> tuple[_Point, Array, Array, Array]:
    """The last point; each step's z and slope; the tuned log step size; and the divergences."""
    from numpyro.infer.hmc_util import build_tree

    root, dimension = leg.root, len(leg.centre)
    deepest = DEEPEST_TREE if engine.on_cpu() else DEEPEST_IN_LOCKSTEP
    key = jax.random.wrap_key_data(jnp.asarray(target.key_data), impl="threefry2x32")

    def leapfrog(step: Array, _: Any, state: Any) -> Any:
        z, momentum, _, slope = state
        momentum = momentum - step / 2 * slope
        z = z + step * momentum
        theta = leg.centre + (jnp.sum(root * z, axis=1) if root.ndim == 2 else root * z)
        potential, slope = potential_and_slope(tile, (leg.problem, theta), target)
        slope = jnp.sum(root * slope[:, None], axis=0) if root.ndim == 2 else root * slope
        return z, momentum - step / 2 * slope, potential, slope

    def transition(i: Array, state: Any) -> Any:
        point, path, log_step, mean_log_step, diverged = state
        has_begun = point.potential < NOT_BEGUN
        own = jax.random.fold_in(key, jnp.where(has_begun, leg.streams[0], leg.streams[1]))
        keys = jax.random.split(jax.random.fold_in(own, leg.streams[2] * LONGEST_LEG + i))
        tree = build_tree(
            leapfrog,
            lambda _, momentum: jnp.sum(momentum**2) / 2,
            (point.z, jax.random.normal(keys[0], (dimension,)), point.potential, point.slope),
            jnp.ones(dimension),
            # Beside a wall, the first move takes several tries.
            jnp.where(has_begun, jnp.exp(log_step), leg.scatter * jnp.exp(-i / 2)),
            keys[1],
            max_tree_depth=(jnp.where(has_begun, deepest, 1), deepest),
        )
        point = _Point(tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad)
        path = lax.dynamic_update_index_in_dim(path, jnp.append(point.z, point.slope), i, 0)
        # By Robbins & Monro (1951). The mean gives later steps more weight.
        excess = tree.sum_accept_probs / tree.num_proposals - leg.acceptance
        log_step += jnp.where(has_begun & (leg.acceptance > 0), 1.5 * excess / jnp.sqrt(i + 2), 0)
        mean_log_step += (log_step - mean_log_step) * 3 / (i + 3)
        return point, path, log_step, mean_log_step, diverged + tree.diverging

    path, log_step = jnp.zeros((LONGEST_LEG, 2 * dimension)), jnp.log(leg.step)
    first = (leg.point, path, log_step, log_step, jnp.zeros((), int))
    point, path, _, log_step, diverged = lax.fori_loop(0, leg.length, transition, first)
    return point, path, log_step, diverged


def _kind(potentials: Potentials) -> engine.JobKind:
    dimension, of_slopes = potentials.target.model.dimension, potentials.kind
    return of_slopes._replace(
        kernel=_leg,
        bytes=of_slopes.bytes + 8 * dimension * (min(dimension, MOST_DENSE) + 2 * LONGEST_LEG),
        in_turn=2,
        one_kernel=of_slopes.one_kernel and dimension <= MOST_IN_ONE_KERNEL,
    )


def _compile_a_leg(potentials: Potentials, problems: Problem) -> None:
    """By running one of no steps. It takes longer than all else that a first fit compiles."""
    dimension = potentials.target.model.dimension
    z, one, whole = np.zeros((1, dimension)), np.ones(1), np.zeros((1, 3), int)
    root = np.eye(dimension)[None] if dimension <= MOST_DENSE else z
    problem = jax.tree.map(lambda x: x[:1], problems)
    leg = _Leg(problem, z, root, one, one, whole[:, 0], one, _Point(z, one, z), whole)
    engine.map_jobs(_kind(potentials), leg, one > 0, potentials.target)


class Chains(NamedTuple):
    """The K chains of each problem. ``windows`` are those to come, and -1 once it is tuned.

    If there are several modes, each chain ``returns`` to its own after each leg of the warm-up.
    Otherwise all might drift into one mode meanwhile, and would then seem to agree.
    """

    problem: Problem
    is_finite: Bool[Array, "J"]
    is_normal: Bool[Array, "J"]  # whether it has needed no window
    centre: Float[Array, "J D"]
    root: Float[Array, "J D *D"]
    point: _Point
    first_z: Float[Array, "J K D"]
    returns: Bool[Array, "J K"]
    step: Float[Array, "J"]
    windows: Int[Array, "J"]
    retries: Int[Array, "J"]
    legs_run: Int[Array, "J"]
    legs_kept: Int[Array, "J"]
    diverged: Int[Array, "J"]
    kept: Float[Array, "J legs K length 2D"]

    def draws(self, count: int) -> tuple[Float[Array, "J L D"], Array, Array]:
        """The first ``count`` of each chain, end to end: theta, z, and the slope in z."""
        size, _, chains, _, width = self.kept.shape
        kept = self.kept.swapaxes(1, 2).reshape(size, chains, -1, width)[:, :, :count]
        kept = kept.reshape(size, -1, width)
        z, slope = kept[..., : width // 2], kept[..., width // 2 :]
        return _theta(self, z), z, slope


def _times(vectors: Float[Array, "J L D"], matrix: Float[Array, "J D *D"]) -> Array:
    return vectors @ matrix if matrix.ndim == 3 else vectors * matrix[:, None]


def _theta(chains: Chains, z: Float[Array, "J L D"]) -> Float[Array, "J L D"]:
    root = chains.root
    return chains.centre[:, None] + _times(z, root.mT if root.ndim == 3 else root)


def branches_of(draws: int) -> int:
    """Into how many short chains one of so many draws is split."""
    most = 1 if engine.on_cpu() else int(np.clip(draws // BRANCH_DRAWS, 1, BRANCH_DRAWS))
    return next(count for count in range(most, 0, -1) if draws % count == 0)


def _usual_step(dimension: int) -> float:
    """It gives a standard normal an acceptance rate of about 0.8."""
    return 1.4 * dimension**-0.25


def _windows_asked(settings: ChainSettings, default: Any) -> Any:
    warmup = settings.warmup
    return default if warmup is None else 0 * default + max(warmup - TUNING_STEPS, 0) // WINDOW


def _not_begun(z: Float[Array, "J K D"]) -> _Point:
    return _Point(z, 0 * z[..., 0] + NOT_BEGUN, 0 * z)


def started(
    potentials: Potentials,
    problems: Problem,
    wanted: Bool[Array, "J"],
    settings: ChainSettings,
    draws: int,
) -> Chains:
    """Ready to make so many ``draws`` for each of the settings' chains, and then more."""
    xp = engine.active_namespace()
    if xp is np and not potentials.target.model.is_summed:
        engine.meanwhile(partial(_compile_a_leg, potentials, problems), potentials.target)
    start = engine.from_first_host(start_of(potentials, problems, wanted), potentials.across_hosts)
    count, dimension = start.centre.shape
    chains, draws = settings.chains * branches_of(draws), draws // branches_of(draws)
    length = -(-draws // -(-draws // LONGEST_LEG))
    own_start = leaders(chains, draws) % STARTS
    z, zero = start.z[:, own_start], xp.zeros(count, int)
    return Chains(
        problem=problems._replace(offset=start.offset),
        is_finite=wanted & start.is_finite,
        is_normal=start.is_normal,
        centre=start.centre,
        root=start.root,
        point=_not_begun(z),
        first_z=z,
        returns=start.is_one_of_modes[:, own_start],
        step=xp.zeros(count) + _usual_step(dimension),
        windows=zero + _windows_asked(settings, xp.where(start.is_normal, 0, WINDOWS)),
        retries=zero,
        legs_run=zero,
        legs_kept=zero,
        diverged=zero,
        kept=xp.zeros((count, 0, chains, length, 2 * dimension), engine.float_type()),
    )


def _learnt(path: Float[Array, "J K WINDOW 2D"], is_dense: bool) -> tuple[Array, Array]:
    """The root of a covariance in z that suits a window's path, and its inverse transposed.

    The covariance is the geometric mean of that of the draws and the inverse of that of the
    slopes, as in nutpie. For a normal posterior it is exact, even while the chains are still on
    their way.
    """
    xp, dimension = engine.active_namespace(), path.shape[-1] // 2
    # Each chain's own mean is taken off, since the chains may sit in different modes.
    path = (path - path.mean(axis=2, keepdims=True)).reshape(len(path), -1, 2 * dimension)
    path = path.astype(float) / np.sqrt(path.shape[1])
    z, slopes = path[..., :dimension], path[..., dimension:]
    if not is_dense:
        of_z, of_slopes = (RIDGE + xp.sum(x**2, axis=1) for x in (z, slopes))
        return (of_z / of_slopes) ** 0.25, (of_slopes / of_z) ** 0.25

    def eigen(matrix: Array, least: float) -> tuple[Array, Array]:
        values, axes = engine.by_matrix(
            xp.linalg.eigh, xp.nan_to_num(matrix, posinf=0, neginf=0), axes=1
        )
        return xp.maximum(values, least)[:, None], axes

    of_z, of_slopes = (x.mT @ x + RIDGE * xp.eye(dimension) for x in (z, slopes))
    steepness, axes = eigen(of_slopes, RIDGE)
    half = axes * steepness**0.5
    spread, turn = eigen(half.mT @ of_z @ half, RIDGE**2)
    return (axes / steepness**0.5) @ turn * spread**0.25, half @ turn / spread**0.25


def _after_a_window(chains: Chains, path: Float[Array, "J K WINDOW 2D"]) -> dict[str, Any]:
    """What changes with the coordinates."""
    point, root = chains.point, chains.root
    change, inverse = _learnt(path, root.ndim == 3)
    mean = point.z.mean(axis=1, keepdims=True)
    z, first_z = (_times(own - mean, inverse) for own in (point.z, chains.first_z))
    return {
        "centre": _theta(chains, mean)[:, 0],
        "root": root @ change if root.ndim == 3 else root * change,
        "point": point._replace(z=z, slope=_times(point.slope, change)),
        "first_z": first_z,
    }


def retried(chains: Chains, wanted: Bool[Array, "J"], settings: ChainSettings) -> Chains:
    """The ``wanted`` problems drop their draws and go back to windows, if they have a try left."""
    xp = engine.active_namespace()
    wanted = wanted & (chains.retries < len(ACCEPTANCE) - 1)
    return chains._replace(
        is_normal=chains.is_normal & ~wanted,
        windows=xp.where(wanted, _windows_asked(settings, WINDOWS_OF_A_RETRY), chains.windows),
        retries=chains.retries + wanted,
        legs_kept=chains.legs_kept * ~wanted,
        diverged=chains.diverged * ~wanted,
    )


def _next_legs(chains: Chains, settings: ChainSettings) -> _Leg:
    """With axes for the problems and their chains."""
    xp = engine.active_namespace()
    (_, legs, n_chains, length, _), problem = chains.kept.shape, chains.problem
    tuning = xp.where(chains.is_normal, TUNING_STEPS, TUNING_AFTER_WINDOWS)
    if settings.warmup is not None:
        tuning = settings.warmup - WINDOW * _windows_asked(settings, 0)
    count = xp.where(chains.windows < 0, length, xp.where(chains.windows > 0, WINDOW, tuning))
    acceptance = xp.asarray(ACCEPTANCE)[chains.retries]
    if asked := settings.target_accept_prob:
        acceptance = xp.where(chains.retries > 0, xp.maximum(acceptance, asked), asked)
    acceptance = acceptance * (chains.windows >= 0)
    # Chains that have found one mode would otherwise all start at one point.
    scatter = xp.where(chains.is_normal, 1, 0.1)
    own, leader = np.arange(n_chains), leaders(n_chains, legs * length)
    first = n_chains * xp.where(
        problem.fold < 0, problem.c, settings.n_classes + problem.span[:, 1]
    )
    streams = xp.broadcast_arrays(
        first[:, None] + own, first[:, None] + leader, chains.legs_run[:, None]
    )
    shared = (problem, chains.centre, chains.root, chains.step, acceptance, count, scatter)
    by_chain = (chains.point, xp.stack(streams, axis=-1))
    return _Leg._make([*jax.tree.map(lambda x: x[:, None], shared), *by_chain])


def _is_pending(chains: Chains) -> Bool[Array, "J"]:
    return chains.is_finite & (chains.legs_kept < chains.kept.shape[1])


def _after_a_leg(potentials: Potentials, settings: ChainSettings, chains: Chains) -> Chains:
    xp = engine.active_namespace()
    n_chains, length, width = chains.kept.shape[2:]
    pending, usual = _is_pending(chains), _usual_step(width // 2)
    wanted = xp.broadcast_to(pending[:, None], (len(pending), n_chains))
    point, path, log_step, diverged = engine.map_jobs(
        _kind(potentials),
        _next_legs(chains, settings),
        wanted,
        potentials.target,
        potentials.across_hosts,
    )
    learns, tunes, draws = (pending & (xp.sign(chains.windows) == sign) for sign in (1, 0, -1))
    chains = chains._replace(
        point=engine.choose(pending, point, chains.point),
        step=xp.where(tunes, xp.exp(log_step.mean(axis=1)), xp.where(learns, usual, chains.step)),
        windows=chains.windows - (learns | tunes),
        legs_run=chains.legs_run + pending,
        legs_kept=chains.legs_kept + draws,
        diverged=chains.diverged + draws * diverged.sum(axis=1),
        kept=engine.put(chains.kept, chains.legs_kept, path[:, :, :length], draws),
    )

    def after_window(chains: Chains) -> Chains:
        new = _after_a_window(chains, path[:, :, :WINDOW])
        new = engine.choose(learns, new, {name: getattr(chains, name) for name in new})
        return chains._replace(**engine.from_first_host(new, potentials.across_hosts))

    chains = engine.unless_idle(learns.any(), after_window, chains)
    returns = chains.returns & (learns | tunes)[:, None]
    chains = chains._replace(point=engine.choose(returns, _not_begun(chains.first_z), chains.point))
    # So short a step shows that the posterior is far from its Laplace approximation.
    is_slow = tunes & chains.is_normal & (chains.step < usual / 3)
    is_slow &= settings.target_accept_prob is None
    return retried(chains, is_slow | (draws & (chains.diverged > 0)), settings)


def continued(
    potentials: Potentials,
    chains: Chains,
    settings: ChainSettings,
    draws: int,
    advance: Callable[[float], Any] | None = None,
) -> Chains:
    """Until each of the K chains has so many ``draws``. ``advance`` gets the share that is done."""
    xp = engine.active_namespace()
    more = -(-draws // chains.kept.shape[3]) - chains.kept.shape[1]
    chains = chains._replace(kept=xp.pad(chains.kept, [(0, 0), (0, more), *[(0, 0)] * 3]))

    def next_leg(chains: Chains) -> Chains:
        chains = _after_a_leg(potentials, settings, chains)
        if advance:
            left = (chains.windows + 1 + chains.kept.shape[1] - chains.legs_kept) * chains.is_finite
            advance(float(chains.legs_run.sum() / (chains.legs_run + left).sum()))
        return chains

    return engine.repeat_while(lambda chains: _is_pending(chains).any(), next_leg, chains)
