"""Draws of each class's parameters, by NumPyro's NUTS (Hoffman & Gelman 2014).

Each chain climbs from a point of its own to a mode, and runs in the coordinates of the Laplace
approximation there, where only its step size needs tuning. If that approximation fails, or the
chains then fail their checks, they start again and learn their coordinates in a full warm-up.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, Key, UInt32

from jsetclass import _engine as engine
from jsetclass._arrays import Array, PyTree
from jsetclass._progress import Progress, stage
from jsetclass.models._chains import Health, Sampler, branch_count, diagnose_on_device
from jsetclass.models.montecarlo.pipeline._laplace import Coordinates, PotentialAndSlope, laplace
from jsetclass.models.montecarlo.pipeline._model import (
    NO_FOLD,
    ClassModel,
    ClassRows,
    DrawnModel,
    FoldTable,
    Problem,
    one_class_of,
    potential_and_slope,
    with_own_gradient,
)

FULL_WARMUP = 500
# Stan's: the steps that tune the step size, and the first window that learns coordinates.
TUNING_STEPS = 50
FIRST_WINDOW = 25
STARTS_TRIED = 32
# While tuning, and then. Tuning tries tiny steps, whose whole trees every chain in lockstep would
# wait for, and it needs only their acceptance rate.
TREE_DEPTHS = (4, 10)
# In more dimensions, the arithmetic of NUTS itself outweighs the cost of calling its steps.
MOST_IN_ONE_KERNEL = 100
# The acceptance rate that tuning aims at. A posterior that needs a second try gets shorter steps.
USUAL_ACCEPTANCE = 0.8
CAUTIOUS_ACCEPTANCE = 0.95


class ChainSettings(NamedTuple):
    """What is static in a fit. A ``warmup`` of ``None`` is as short as the posterior allows."""

    n_classes: int
    chains: int
    draws: int
    warmup: int | None


class FitInputs(NamedTuple):
    """What all the chains of a fit share."""

    model: ClassModel
    table: FoldTable
    key_data: UInt32[Array, "2"]


class Chain(NamedTuple):
    """It shares its starting point with the chain ``leader``, which may be itself."""

    problem: Problem
    number: Int[Array, "*J"]
    leader: Int[Array, "*J"]
    is_second_try: Bool[Array, "*J"]


def _windows(warmup: int) -> list[int]:
    """The draws of each window of a full warm-up. They double, and the last takes what is left."""
    left = warmup - TUNING_STEPS
    windows: list[int] = []
    while left >= TUNING_STEPS + (length := FIRST_WINDOW * 2 ** len(windows)):
        is_last = left < 2 * TUNING_STEPS + 3 * length
        windows.append(left - TUNING_STEPS if is_last else length)
        left -= TUNING_STEPS + windows[-1]
    return windows


def _scattered_start(
    potential: PotentialAndSlope, key: Key[Array, ""], leader: Int[Array, ""], dimension: int
) -> Float[Array, "dimension"]:
    """A random point of finite density. Chains start in opposite pairs, to find opposite modes."""
    tried = jax.random.uniform(
        jax.random.fold_in(key, leader // 2), (STARTS_TRIED, dimension), minval=-2, maxval=2
    )
    tried *= 1 - 2 * (leader % 2)

    def is_unusable(i: Any) -> Array:
        value, slope = potential(tried[i])
        return ~jnp.isfinite(value + slope.sum()) & (i < STARTS_TRIED - 1)

    return tried[lax.while_loop(is_unusable, lambda i: i + 1, 0)]


def _potential_in_z(
    model: ClassModel, own: ClassRows, coordinates: Coordinates, z: Float[Array, "dimension"]
) -> tuple[Float[Array, ""], Float[Array, "dimension"]]:
    value, slope = potential_and_slope(model, own, coordinates.theta(z))
    return value, coordinates.slope_in_z(slope)


def _tune_and_draw(
    tuning: int,
    room: int,
    target: tuple[ClassModel, ClassRows, Coordinates],
    key: Key[Array, ""],
    acceptance: Float[Array, ""],
    count: Int[Array, ""],
) -> tuple[Float[Array, "room dimension"], Int[Array, ""]]:
    """From z = 0: ``tuning`` steps, then ``count`` draws of z, and how many of those diverged."""
    from numpyro.infer import NUTS

    potential = with_own_gradient(partial(_potential_in_z, *target))
    nuts = NUTS(
        potential_fn=potential,
        adapt_mass_matrix=False,
        target_accept_prob=acceptance,
        max_tree_depth=TREE_DEPTHS,
    )

    def step(i: Array, chain: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, z, diverged = chain
        state = nuts.sample(state, (), {})
        z = lax.dynamic_update_index_in_dim(z, state.z, jnp.maximum(i - tuning, 0), 0)
        return state, z, diverged + (state.diverging & (i >= tuning))

    z = jnp.zeros((room, target[0].dimension))
    first = nuts.init(key, tuning, z[0], (), {})
    return lax.fori_loop(0, tuning + count, step, (first, z, jnp.zeros((), int)))[1:]


def _run(
    settings: ChainSettings, model: ClassModel, own: ClassRows, chain: Chain, key: Key[Array, ""]
) -> tuple[Float[Array, "draws dimension"], Int[Array, ""]]:
    """One chain's draws of theta, and its count of divergences."""
    potential = partial(potential_and_slope, model, own)
    of_start, of_steps = jax.random.split(key)
    start = _scattered_start(potential, of_start, chain.leader, model.dimension)
    at_mode, is_normal = laplace(potential, start)
    is_normal &= ~chain.is_second_try
    first = jax.tree.map(partial(jnp.where, is_normal), at_mode, Coordinates.around(start))
    acceptance = jnp.where(chain.is_second_try, CAUTIOUS_ACCEPTANCE, USUAL_ACCEPTANCE)

    warmup = settings.warmup or FULL_WARMUP
    branches = branch_count(settings.warmup or TUNING_STEPS, settings.draws)
    lengths = [*_windows(warmup), -(-settings.draws // branches)]
    # The last window makes the draws. With a normal approximation, it is the only one.
    first_window = jnp.where(is_normal & (settings.warmup is None), len(lengths) - 1, 0)
    room = max(lengths)
    nuts: Any = partial(_tune_and_draw, min(warmup, TUNING_STEPS), room)
    is_small = model.dimension <= MOST_IN_ONE_KERNEL
    if is_small and engine.suits_one_kernel(_potential_in_z, model, own, first, start):
        nuts = engine.in_one_kernel(nuts)

    def branch(key: Key[Array, ""]) -> tuple[Array, Array]:
        def window(i: Array, before: tuple[Coordinates, Array, Array]) -> Any:
            coordinates, count = before[0], jnp.array(lengths)[i]
            z, diverged = nuts(
                (model, own, coordinates), jax.random.fold_in(key, i), acceptance, count
            )
            theta = coordinates.theta(z)
            learnt = coordinates.fitted_to(z, jnp.arange(room) < count, theta[count - 1])
            return learnt, theta[: lengths[-1]], diverged

        nothing = (first, jnp.zeros((lengths[-1], model.dimension)), jnp.zeros((), int))
        return lax.fori_loop(first_window, len(lengths), window, nothing)[1:]

    own_key = jax.random.fold_in(of_steps, chain.number)
    if branches == 1:
        return branch(own_key)
    theta, diverged = jax.vmap(branch)(jax.random.split(own_key, branches))
    return theta.reshape(-1, model.dimension)[: settings.draws], diverged.sum()


def _chain(settings: ChainSettings, chain: Chain, fit: FitInputs) -> tuple[Array, Array]:
    """Its random numbers depend only on the key, its problem and its number."""
    model = one_class_of(fit.model, chain.problem.c)
    own = ClassRows.of(fit.table, chain.problem, settings.n_classes)
    key = jax.random.wrap_key_data(jnp.asarray(fit.key_data), impl="threefry2x32")
    key = jax.random.fold_in(jax.random.fold_in(key, chain.problem.c), chain.problem.without + 1)
    with engine.full_precision():
        return _run(settings, model, own, chain, key)


class _Tries(NamedTuple):
    """The best draws of each problem so far, and which problems are ``pending`` another try."""

    theta: Float[Array, "J chains draws dimension"]
    health: Health
    pending: Bool[Array, "J"]
    made: Int[Array, ""]


@jax.jit
def _chains_of(problems: Problem, leaders: Int[Array, "chains"], tries: _Tries) -> Any:
    """Each problem's chains, and whether each is wanted."""
    each = partial(jnp.repeat, repeats=len(leaders))
    number, leader = (jnp.tile(x, len(problems.c)) for x in (jnp.arange(len(leaders)), leaders))
    is_second_try = jnp.broadcast_to(tries.made > 0, number.shape)
    return Chain(jax.tree.map(each, problems), number, leader, is_second_try), each(tries.pending)


@jax.jit
def _after_try(tries: _Tries, theta: Array, diverged: Array) -> _Tries:
    theta = theta.reshape(tries.theta.shape)
    health = jax.vmap(diagnose_on_device)(theta, diverged.reshape(theta.shape[:2]))
    is_better = tries.pending & (health.reliable | (health.r_hat <= tries.health.r_hat))
    choose = partial(jax.tree.map, jax.vmap(jnp.where))
    theta, health = choose((is_better, Health(*[is_better] * 3)), (theta, health), tries[:2])
    return _Tries(theta, health, tries.pending & health.poor(), tries.made + 1)


@jax.jit
def _densities(model: ClassModel, c: Int[Array, "J"], theta: Array) -> DrawnModel:
    def of_problem(own: ClassModel, theta: Array) -> PyTree:
        return jax.vmap(lambda one: own.parameters(one)[0])(theta.reshape(-1, theta.shape[-1]))

    with engine.full_precision(), jax.numpy_rank_promotion("allow"):
        models = one_class_of(model, c)
        return DrawnModel(models, jax.vmap(of_problem)(models, theta))


class Host(NamedTuple):
    """What only a fit outside a transform can do."""

    progress: Progress = None
    across_hosts: bool = False


def draw(
    fit: FitInputs,
    problems: Problem,
    wanted: Bool[Array, "J"],
    settings: ChainSettings,
    advance: Any = int,
    across_hosts: bool = False,
) -> tuple[DrawnModel, Health]:
    """The draws of each ``wanted`` problem, with its chains end to end, and their health."""
    count, dimension, floats = len(wanted), fit.model.dimension, engine.float_type()
    of_one_chain = settings._replace(chains=1)  # so that refits of fewer chains compile nothing
    leaders = Sampler(settings.chains, settings.draws, 0, 0).leaders()
    branches = branch_count(TUNING_STEPS, settings.draws)
    job_bytes = 16 * (branches * dimension * (dimension + FULL_WARMUP) + 8 * fit.table.rows.size)

    def next_try(tries: _Tries) -> _Tries:
        chains, pending = _chains_of(problems, leaders, tries)
        # A second try is not known in advance, so progress counts only the first.
        counted = advance if isinstance(tries.made, np.ndarray) else int
        found = engine.map_jobs(
            _chain, (of_one_chain,), chains, pending, fit, job_bytes, counted, across_hosts
        )
        return _after_try(tries, *found)

    # A warm-up that learns no coordinates cannot do better without the Laplace approximation.
    most_tries = 2 if _windows(settings.warmup or FULL_WARMUP) else 1
    theta = np.zeros((count, settings.chains, settings.draws, dimension), floats)
    unknown = Health(np.full(count, np.inf, floats), np.zeros(count, floats), np.zeros(count, int))
    tries = engine.repeat_while(
        lambda tries: tries.pending.any() & (tries.made < most_tries),
        next_try,
        _Tries(theta, unknown, wanted, np.zeros((), int)),
    )
    return _densities(fit.model, problems.c, tries.theta), tries.health


def draw_classes(fit: FitInputs, settings: ChainSettings, host: Host) -> tuple[DrawnModel, Health]:
    """Each class, given all of its rows."""
    n_classes = settings.n_classes
    problems = Problem(np.arange(n_classes), np.full(n_classes, NO_FOLD))
    advance = stage(host.progress, "sampling chains", n_classes * settings.chains)
    return draw(fit, problems, np.ones(n_classes, bool), settings, advance, host.across_hosts)
