"""A model of one class, and the two programs made of it: potentials and densities."""

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, UInt32

from jsetclass import _engine as engine
from jsetclass._arrays import Array, PyTree, is_traced

# So many rows, and what is computed from them, stay in a CPU's cache.
LONGEST_TILE = 1024
# The host asks for densities in blocks of one shape, so that they compile once.
BLOCK_ROWS = 512
BLOCK_DRAWS = 256
ROWS_IN_A_STEP = 32


class ClassModel(Protocol):
    """A prior and a density for each class, as a pytree."""

    @property
    def dimension(self) -> int:
        """How many unconstrained numbers theta holds."""

    @property
    def predictive(self) -> "ClassModel | None":
        """The model that scores rows, if the likelihood in the posterior is not their density."""

    @property
    def is_summed(self) -> bool:
        """Whether its prior holds all the rows' sufficient statistics, and is nearly standard."""

    def features(self, rows: Float[Array, "T q+d"]) -> PyTree:
        """What the density needs of the rows, whatever the class. The rows are the last axis."""

    def of_class(self, c: Int[Array, ""], prior: Any = 0) -> "ClassModel":
        """One class's model, to which the methods below belong.

        Prior 0 is that of all the rows. A model may have others, which have not seen some folds.
        """

    def parameters(self, theta: Float[Array, "dimension"]) -> tuple[PyTree, Float[Array, ""]]:
        """What the density needs of theta, as floats, and theta's log prior density."""

    def log_density(self, values: PyTree, features: PyTree) -> Float[Array, "T"]: ...


class Problem(NamedTuple):
    """The posterior of class ``c`` under a ``prior``, without a ``fold`` unless that is -1.

    In the sorted table its rows run from ``span[0]`` to ``span[3]``, but for the gap from
    ``span[1]`` to ``span[2]``. The ``offset`` is taken from each row's log density, so that a sum
    over many rows keeps its digits in float32.
    """

    c: Int[Array, "*J"]
    prior: Int[Array, "*J"]
    fold: Int[Array, "*J"]
    span: Int[Array, "*J 4"]
    offset: Float[Array, "*J"]

    @property
    def size(self) -> Int[Array, "*J"]:
        start, gap, gap_end, stop = (self.span[..., i] for i in range(4))
        return gap - start + stop - gap_end


class Target(NamedTuple):
    """What all the problems of a fit share."""

    model: ClassModel
    features: PyTree
    key_data: UInt32[Array, "2"]


def _apart(tree: PyTree) -> PyTree:
    """A CPU would compute these again at each use, once for every row or draw."""
    return lax.optimization_barrier(tree) if engine.on_cpu() else tree


def potential_and_slope(
    tile: int, job: tuple[Problem, Float[Array, "dimension"]], target: Target
) -> tuple[Float[Array, ""], Float[Array, "dimension"]]:
    """Minus the log posterior density, and its gradient.

    A CPU visits as many tiles as the problem has rows for. An accelerator would wait for the host
    at each turn of such a loop, so there one tile holds any class, and a mask picks its rows.
    """
    problem, theta = job
    model, n = (
        target.model.of_class(problem.c, problem.prior),
        jax.tree.leaves(target.features)[0].shape[-1],
    )
    if model.is_summed:
        with engine.full_precision(), jax.numpy_rank_promotion("allow"):
            return jax.value_and_grad(lambda theta: -model.parameters(theta)[1])(theta)
    start, gap, gap_end, stop = jnp.unstack(problem.span)

    def rows_from(first: Array, count: int) -> PyTree:
        take = partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=count, axis=-1)
        return target.features if count == n else jax.tree.map(take, target.features)

    # A row that is kept has a finite gradient, which the mask can then remove.
    stand_in = rows_from(jnp.where(gap > start, start, gap_end), 1)

    def of_tile(values: PyTree, first: Array) -> tuple[Array, PyTree]:
        row = jnp.minimum(first, n - tile) + jnp.arange(tile)
        kept = (row >= first) & (row < stop) & ((row < gap) | (row >= gap_end))
        features = jax.tree.map(partial(jnp.where, kept), rows_from(first, tile), stand_in)

        def log_likelihood(values: PyTree) -> Float[Array, ""]:
            return jnp.sum(jnp.where(kept, model.log_density(values, features) - problem.offset, 0))

        return jax.value_and_grad(log_likelihood)(values)

    def add_tile(i: Any, total: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, total, of_tile(values, start + i * tile))

    with engine.full_precision(), jax.numpy_rank_promotion("allow"):
        (values, log_prior), pull_back = jax.vjp(model.parameters, theta)
        total = jax.tree.map(jnp.zeros_like, (log_prior, values))
        if engine.on_cpu():
            tiles = jnp.where(problem.size > 0, -((start - stop) // tile), 0)
            total = lax.fori_loop(0, tiles, add_tile, total)
        else:
            total = jax.tree.map(partial(jnp.where, problem.size > 0), add_tile(0, total), total)
        return -(log_prior + total[0]), -pull_back((total[1], jnp.ones_like(log_prior)))[0]


def _features(_: None, model: ClassModel, rows: Float[Array, "n q+d"]) -> PyTree:
    with engine.full_precision(), jax.numpy_rank_promotion("allow"):
        return model.features(rows)


class Potentials(NamedTuple):
    """A target, and how its jobs run."""

    target: Target
    kind: engine.JobKind
    across_hosts: bool

    @classmethod
    def of(
        cls,
        model: ClassModel,
        rows: Float[Array, "n q+d"],
        sizes: tuple[int, int],
        key_data: UInt32[Array, "2"],
        across_hosts: bool,
    ) -> "Potentials":
        """``sizes`` are the number of classes, and a bound on the rows of the largest."""
        (n_classes, longest), is_traced = sizes, engine.under_transform()
        if is_traced:
            target = Target(model, _features(None, model, rows), key_data)
        else:
            # Similar tables then share compiled code.
            rows = np.resize(rows, (engine.padded_length(len(rows)), rows.shape[1]))
            features = engine.call_compiled(_features, None, model, rows)
            model, key_data = jax.device_put((model, key_data))
            target = Target(model, engine.replicate(features, engine.mesh()), key_data)
        tile = engine.padded_length(longest)
        if engine.on_cpu():
            # Half of a class of the mean size, so that at most a third of the work is padding.
            width = engine.vector_width()
            tile = min(width * -(-len(rows) // (2 * n_classes * width)), LONGEST_TILE)
        tile = min(tile, len(rows))
        job_bytes = 64 * tile * rows.shape[1] + 16 * model.dimension
        kind = engine.JobKind(
            potential_and_slope, tile, job_bytes, 256 if tile < LONGEST_TILE else 32, True
        )
        if is_traced:
            whole = partial(jnp.zeros, dtype=np.int32)
            job = (
                Problem(whole(()), whole(()), whole(()), whole(4), jnp.zeros(())),
                jnp.zeros(model.dimension),
            )
            kind = kind._replace(one_kernel=engine.suits_one_kernel(kind.kernel, tile, job, target))
        return cls(target, kind, across_hosts)

    def at(
        self, problems: Problem, theta: Float[Array, "J *each D"], wanted: Bool[Array, "J *each"]
    ) -> tuple[Float[Array, "J *each"], Float[Array, "J *each D"]]:
        """Potentials, which are infinite where they or their slopes are not finite, and slopes."""
        xp = engine.active_namespace()
        problems = jax.tree.map(lambda x: x[(slice(None),) + (None,) * (theta.ndim - 2)], problems)
        wanted = xp.broadcast_to(wanted, theta.shape[:-1])
        value, slope = engine.map_jobs(self.kind, (problems, theta), wanted, self.target)
        is_finite = xp.isfinite(value + slope.sum(axis=-1))
        return engine.choose(is_finite, (value.astype(float), slope.astype(float)), (np.inf, 0))


def _densities(
    count: Any, model: ClassModel, c: Any, theta: Float[Array, "L D"], rows: Float[Array, "T q+d"]
) -> tuple[Float[Array, "L"], Float[Array, "T L"]]:
    """Of the first ``count`` rows, or of all if that is ``None``."""
    own = model.of_class(*c)

    def of_rows(features: PyTree) -> Float[Array, "T L"]:
        return _apart(jax.vmap(own.log_density, (0, None))(values, _apart(features))).T

    def with_step(i: Array, log_f: Array) -> Array:
        take = partial(lax.dynamic_slice_in_dim, slice_size=ROWS_IN_A_STEP, axis=-1)
        found = of_rows(jax.tree.map(lambda x: take(x, i * ROWS_IN_A_STEP), features))
        return lax.dynamic_update_slice_in_dim(log_f, found, i * ROWS_IN_A_STEP, 0)

    with engine.full_precision(), jax.numpy_rank_promotion("allow"):
        values, log_prior = _apart(jax.vmap(own.parameters)(theta))
        features = model.features(rows)
        if count is None or not engine.on_cpu():
            return log_prior, of_rows(features)
        nothing = jnp.zeros((len(rows), len(theta)), log_prior.dtype)
        return log_prior, lax.fori_loop(0, -(-count // ROWS_IN_A_STEP), with_step, nothing)


def _block(_: None, *arguments: Any) -> tuple[Array, Array]:
    return _densities(*arguments)


def _filled(x: Array, length: int) -> np.ndarray:
    filled = np.zeros((length, x.shape[1]), engine.float_type())
    filled[: len(x)] = x
    return filled


def log_densities(
    model: ClassModel,
    c: Any,
    theta: Float[Array, "L D"],
    rows: Float[Array, "T q+d"],
    prior: Any = 0,
) -> tuple[Float[Array, "L"], Float[Array, "T L"]]:
    """Under each of one class's draws: the log prior density, and that of each row."""
    if engine.under_transform():
        return _densities(None, model, (c, prior), theta, rows)

    def block(theta: Array, rows: Array) -> tuple[np.ndarray, np.ndarray]:
        filled = _filled(theta, BLOCK_DRAWS), _filled(rows, BLOCK_ROWS)
        arguments = np.int32(len(rows)), model, (np.int32(c), np.int32(prior)), *filled
        log_prior, log_f = engine.call_compiled(_block, None, *arguments)
        return log_prior[: len(theta)], log_f[: len(rows), : len(theta)]

    blocks = [
        [
            block(theta[i : i + BLOCK_DRAWS], rows[j : j + BLOCK_ROWS])
            for i in range(0, len(theta), BLOCK_DRAWS)
        ]
        for j in range(0, max(len(rows), 1), BLOCK_ROWS)
    ]
    if len(blocks) == len(blocks[0]) == 1:
        return blocks[0][0]
    log_f = np.block([[own[1] for own in line] for line in blocks])
    return np.concatenate([own[0] for own in blocks[0]]), log_f


def _log_posteriors(
    _: None, model: ClassModel, problem: Problem, theta: Float[Array, "L D"], rows: Array
) -> Float[Array, "L"]:
    own, start, stop = model.of_class(problem.c, problem.prior), problem.span[0], problem.span[3]
    n = len(rows)
    step = min(n, ROWS_IN_A_STEP if engine.on_cpu() else engine.rows_per_tile(16 * len(theta)))

    def with_step(i: Any, total: Array) -> Array:
        first = i * step + start * engine.on_cpu()
        row = jnp.minimum(first, n - step) + jnp.arange(step)
        features = _apart(model.features(lax.dynamic_slice_in_dim(rows, first, step)))
        log_f = _apart(jax.vmap(own.log_density, (0, None))(values, features))
        is_own = (row >= jnp.maximum(first, start)) & (row < stop)
        # A constant changes no weight, and without it the sums keep their digits.
        return total + jnp.where(is_own, log_f - log_f[:1], 0).sum(axis=1)

    with engine.full_precision(), jax.numpy_rank_promotion("allow"):
        values, log_prior = _apart(jax.vmap(own.parameters)(theta))
        steps = -((start - stop) // step) if engine.on_cpu() else -(-n // step)
        return lax.fori_loop(0, steps, with_step, log_prior)


def log_posteriors(
    model: ClassModel, problem: Problem, theta: Float[Array, "L D"], rows: Float[Array, "n q+d"]
) -> Float[Array, "L"]:
    """Less a constant, for a problem that leaves none of the sorted ``rows`` out."""
    if engine.under_transform():
        return _log_posteriors(None, model, problem, theta, rows)
    return engine.call_compiled(_log_posteriors, None, model, problem, theta, rows)


class Drawn(NamedTuple):
    """The draws of some problems, whose classes are ``c``, with their weights from ``_weights``."""

    model: ClassModel
    c: Int[Array, "J"]
    theta: Float[Array, "J L D"]
    weights: Float[Array, "J L 1+B"]
    prior: Int[Array, "J"] | None = None  # under which to score rows, if not the first

    def take(self, some: Any) -> "Drawn":
        return Drawn(self.model, *jax.tree.map(lambda x: x[some], self[1:]))

    @property
    def predictive(self) -> "Drawn":
        return self if self.model.predictive is None else self._replace(model=self.model.predictive)

    def log_density(self, j: Any, rows: Float[Array, "T q+d"]) -> Float[Array, "T L"]:
        prior = 0 if self.prior is None else self.prior[j]
        return log_densities(self.model, self.c[j], self.theta[j], rows, prior)[1]


def with_classes(rows: Float[Array, "n q+d"], y: Any) -> Float[Array, "n 1+q+d"]:
    """The rows of a joint model, which have their class as a first column."""
    xp = np if isinstance(rows, np.ndarray) and not is_traced(y) else jnp
    return xp.column_stack([xp.broadcast_to(y, len(rows)).astype(rows.dtype), rows])


class JointlyDrawn(Drawn):
    """The one problem of a joint model, as N of them: each scores rows as if of its class."""

    @classmethod
    def of(cls, drawn: Drawn, n_classes: int) -> "JointlyDrawn":
        xp = engine.active_namespace()
        weights = xp.broadcast_to(drawn.weights, (n_classes, *drawn.weights.shape[1:]))
        return cls(drawn.model, xp.arange(n_classes), drawn.theta, weights)

    def log_density(self, j: Any, rows: Float[Array, "T q+d"]) -> Float[Array, "T L"]:
        return log_densities(self.model, 0, self.theta[0], with_classes(rows, j))[1]
