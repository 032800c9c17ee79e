"""Where chains start: the modes that Newton's method finds from scattered points.

If all the starts that matter end at one mode, the Laplace approximation there gives coordinates in
which the posterior is nearly a standard normal, and NUTS needs to tune only its step size.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass.models.sampling._model import Potentials, Problem

STARTS = 4
PATIENCE, MOST_TURNS = 10, 50
# Beyond this dimension a full matrix costs more than it saves, and only scales are learnt.
MOST_DENSE = 256
# The multiples of Newton's step that are tried. The first wins a tie.
LENGTHS = np.array([1, 2.5, 0.3, 0.05, 0.005])
# A search ends when the mode is nearer than this, in squared standard deviations.
NEAR = 0.1
# A mode with so much less log mass than the best one is ignored.
NEGLIGIBLE = 12
# The spread that is assumed at first.
FIRST_SPREAD = 0.1


class Start(NamedTuple):
    """theta = centre + root @ z. A ``root`` with no third axis is a diagonal."""

    centre: Float[Array, "J D"]
    root: Float[Array, "J D *D"]
    z: Float[Array, "J STARTS D"]
    offset: Float[Array, "J"]  # for the ``Problem``
    is_normal: Bool[Array, "J"]
    is_one_of_modes: Bool[Array, "J STARTS"]  # of several
    is_finite: Bool[Array, "J"]  # whether any point has a density


class _Guess(NamedTuple):
    """A point, the root of the covariance there, and the log mass that the two make."""

    theta: Float[Array, "J STARTS D"]
    root: Float[Array, "J STARTS D *D"]
    mass: Float[Array, "J STARTS"]


class _Search(NamedTuple):
    """The next points to try are theta - length * step.

    A search may run down a funnel, where the density grows and the mass shrinks. So until it finds
    a mode, its ``best`` guess is the one with the most mass.
    """

    theta: Float[Array, "J STARTS D"]
    value: Float[Array, "J STARTS"]
    step: Float[Array, "J STARTS D"]
    root: Float[Array, "J STARTS D *D"]
    log_det: Float[Array, "J STARTS"]
    best: _Guess
    is_mode: Bool[Array, "J STARTS"]
    goes_on: Bool[Array, "J STARTS"]
    turn: Int[Array, ""]


def scattered(dimension: int) -> Float[np.ndarray, "turns STARTS 5 D"]:
    """Points to start from, in opposite pairs so as to find opposite modes. One pair lies far out.

    Only where the first has no density are the others tried, which spread ever more widely.
    """
    near, far = np.random.default_rng(0).uniform(-1, 1, (2, MOST_TURNS, len(LENGTHS), dimension))
    far[0] += np.sign(far[0])
    reach = np.geomspace(1, 5, MOST_TURNS)[:, None, None, None]
    return reach * np.stack([2 * near, -2 * near, 3 * far, -3 * far], axis=1)


def _picked(values: Array, index: Int[Array, "*J"]) -> Array:
    """Along the axis that follows those of ``index``."""
    is_picked = index[..., None] == np.arange(values.shape[index.ndim])
    return engine.choose(is_picked, values, 0).sum(axis=index.ndim)


def _along_the_step(potentials: Potentials, problems: Problem, fresh: Any, old: _Search) -> _Search:
    xp = engine.active_namespace()
    has_begun = xp.isfinite(old.value)
    along = old.theta[..., None, :] - LENGTHS[:, None] * old.step[..., None, :]
    tried = engine.choose(has_begun, along, fresh[old.turn][None])
    values = potentials.at(problems, tried, old.goes_on[..., None])[0]
    least = values.min(axis=-1)
    rounding = 1e-6 * xp.abs(least)
    is_least = values <= (least + rounding)[..., None]
    is_good = engine.choose(has_begun, is_least, values < np.inf)
    theta, value = (_picked(x, is_good.argmax(axis=-1)) for x in (tried, values))
    moves = old.goes_on & (least < old.value + rounding)
    return old._replace(
        theta=engine.choose(moves, theta, old.theta),
        value=xp.where(moves, value, old.value),
        goes_on=old.goes_on & (moves | ~has_begun),
        turn=old.turn + 1,
    )


def _with_curvature(potentials: Potentials, problems: Problem, old: _Search) -> _Search:
    """From differences of slopes, over a tenth of the spread as it is known so far."""
    xp = engine.active_namespace()
    wanted = old.goes_on & xp.isfinite(old.value)
    unit = 1 + xp.abs(old.theta[..., None])

    def size_of(columns: Array) -> Array:
        return xp.abs(columns / unit).max(axis=-2)

    # A shorter reach would be lost to rounding, and a longer one may leave the support.
    shrink = xp.clip(0.1 * size_of(old.root), 2e-5, 0.02) / size_of(old.root)
    probes = old.root * shrink[..., None, :]
    moves = xp.concatenate([0 * probes[..., :1, :], probes.mT], axis=-2)
    values, slopes = potentials.at(problems, old.theta[..., None, :] + moves, wanted[..., None])
    hessian = (slopes[..., 1:, :] - slopes[..., :1, :]) @ probes
    hessian = xp.nan_to_num((hessian + hessian.mT) / 2, posinf=0, neginf=0)
    curvature, axes = engine.by_matrix(xp.linalg.eigh, hessian, axes=2)
    steepness = xp.maximum(xp.abs(curvature), 1e-8)
    root = probes @ axes / xp.sqrt(steepness)[..., None, :]
    slope = (slopes[..., :1, :] @ root)[..., 0, :]
    is_near = xp.sum(slope**2, axis=-1) < NEAR
    is_mode = is_near & (curvature[..., 0] > 0) & xp.isfinite(values).all(axis=-1)
    size = size_of(root)
    step = (root @ xp.clip(slope, -1 / size, 1 / size)[..., None])[..., 0]
    log_det = old.log_det + xp.sum(xp.log(shrink) - xp.log(steepness) / 2, axis=-1)
    # Away from a mode, a flat direction says little of the spread.
    trusted = xp.where(is_mode[..., None], 1, xp.minimum(1 / size, 1))
    mass = log_det + xp.log(trusted).sum(axis=-1) - old.value
    guess = _Guess(old.theta - is_mode[..., None] * step, root * trusted[..., None, :], mass)
    best = engine.choose(is_mode | (mass > old.best.mass), guess, old.best)
    # A search that is slow, and worse than a known mode by a nat for each row, is given up.
    at_mode = xp.where(old.is_mode, old.value, np.inf).min(axis=1) + problems.size + NEGLIGIBLE
    goes_on = ~is_near & ((old.turn < PATIENCE) | (old.value < at_mode[:, None]))
    new = _Search(old.theta, old.value, step, root, log_det, best, is_mode, goes_on, old.turn)
    return _Search._make([*engine.choose(wanted, new[:-1], old[:-1]), old.turn])


def _searched(potentials: Potentials, problems: Problem, wanted: Bool[Array, "J"]) -> _Search:
    xp, dimension = engine.active_namespace(), potentials.target.model.dimension
    matrix_bytes = 8 * len(wanted) * STARTS * dimension**2
    is_dense = dimension <= MOST_DENSE and 8 * matrix_bytes <= engine.budget()
    fresh = xp.asarray(scattered(dimension))

    def turn(search: _Search) -> _Search:
        search = _along_the_step(potentials, problems, fresh, search)
        has_begun = xp.isfinite(search.value)
        if not is_dense:
            best = search.best._replace(theta=search.theta, mass=xp.where(has_begun, 0, -np.inf))
            return search._replace(best=best, goes_on=search.goes_on & ~has_begun)
        with_curvature = partial(_with_curvature, potentials, problems)
        return engine.unless_idle((search.goes_on & has_begun).any(), with_curvature, search)

    zero, no = xp.zeros((len(wanted), STARTS)), xp.zeros((len(wanted), STARTS), bool)
    theta = xp.zeros((*zero.shape, dimension))
    root = FIRST_SPREAD * (theta[..., None] + xp.eye(dimension) if is_dense else theta + 1)
    first = _Search(
        *(theta, zero + np.inf, theta, root, zero, _Guess(theta, root, zero - np.inf)),
        *(no, no | wanted[:, None], xp.zeros((), int)),
    )
    return engine.repeat_while(lambda s: s.goes_on.any() & (s.turn < MOST_TURNS), turn, first)


def start_of(potentials: Potentials, problems: Problem, wanted: Bool[Array, "J"]) -> Start:
    xp, model = engine.active_namespace(), potentials.target.model
    if model.is_summed:
        z, yes = xp.zeros((len(wanted), STARTS, model.dimension)), xp.ones(len(wanted), bool)
        return Start(z[:, 0], z[:, 0] + 1, z, z[:, 0, 0], yes, z[..., 0] > 0, yes)
    found = _searched(potentials, problems, wanted)
    (theta, root, mass), is_finite = found.best, xp.isfinite(found.value)
    best = mass.argmax(axis=1)
    centre, root, has_mode = (
        _picked(theta, best),
        _picked(root, best),
        _picked(found.is_mode, best) > 0,
    )
    away = engine.choose(mass > mass.max(axis=1)[:, None] - NEGLIGIBLE, theta - centre[:, None], 0)
    if root.ndim == 2:
        z = away / root[:, None]
    else:
        z = engine.by_matrix(xp.linalg.solve, root, away.mT, axes=1).mT
    is_apart = xp.sum(z**2, axis=-1) >= 1
    is_normal = has_mode & ~is_apart.any(axis=1)
    is_one_of_modes = found.is_mode & (found.is_mode & is_apart).any(axis=1, keepdims=True)
    offset = xp.where(has_mode, -_picked(found.value, best) / xp.maximum(problems.size, 1), 0)
    return Start(centre, root, z, offset, is_normal, is_one_of_modes, is_finite.any(axis=1))
