"""What all rewards share: the pytree, the checks, and tiling over rows."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Real

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, ArrayLike, Cost, Labels, Proba, Sets, is_traced, namespace
from jsetclass._invalid import empty_unless, is_class, nan_unless, valid_rows
from jsetclass.rewards._ranking import Partition, laid_out, rounded


def cost(name: str, value: Any, high: float = np.inf) -> Cost:
    """A checked cost; a single number stays a plain float."""
    array = checks.in_range(name, value, 0, high)
    return float(array) if array.ndim == 0 and not is_traced(array) else array


def by_size(name: str, values: Any) -> Float[Array, "N+1"]:
    """A checked table with one entry for each set size 0..N."""
    table = checks.in_range(name, values)
    if table.ndim != 1 or len(table) < 2:
        raise ValueError(
            f"{name} has shape {table.shape}; give N + 1 numbers, one for each set size 0..N"
        )
    return table


def check_sizes(name: str, table: Float[Array, "N+1"], n_classes: int) -> None:
    if len(table) != n_classes + 1:
        raise ValueError(
            f"{name} has length {len(table)} but there are {n_classes} classes; "
            f"give {n_classes + 1} numbers, one for each set size 0..{n_classes}"
        )


def size_of(sets: Sets) -> Int[Array, "*n 1"]:
    return sets.sum(axis=-1, keepdims=True)


class Reward:
    """A reward R(set, true class), and the sets that maximise its expectation.

    Every reward is a pytree, so it can pass in and out of ``jit`` and ``vmap``. Where several sets
    are equally good the largest wins, and of equally probable classes the lowest column comes
    first.

    Examples:
        >>> from jsetclass.rewards import Proportion
        >>> reward, proba = Proportion(0.25), [[0.5, 0.375, 0.125]]
        >>> sets = reward.decide(proba)
        >>> reward.expected(sets, proba).tolist(), reward.realised(sets, [1]).tolist()
        ([0.625], [0.75])
    """

    # Attributes that broadcast against proba, other array attributes, and hashable settings.
    _costs: ClassVar[tuple[str, ...]] = ()
    _tables: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()
    _sums_to_one: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        """Take the reward apart, for JAX.

        Returns:
            Its arrays, and its hashable settings.
        """
        leaves = [getattr(self, name) for name in self._costs + self._tables]
        return leaves, tuple(getattr(self, name) for name in self._static)

    @classmethod
    def tree_unflatten(cls, static: tuple[Hashable, ...], leaves: list[object]) -> Self:
        """Put a reward together again, for JAX.

        Args:
            static: the settings from ``tree_flatten``.
            leaves: its arrays, or whatever JAX has put in their place.

        Returns:
            The reward.
        """
        reward = object.__new__(cls)
        vars(reward).update(
            zip(cls._costs + cls._tables + cls._static, (*leaves, *static), strict=True)
        )
        return reward

    def __repr__(self) -> str:
        with np.printoptions(threshold=8, precision=4):
            shown = [
                f"{key}={value}" for key, value in vars(self).items() if not key.startswith("_")
            ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def decide(self, proba: ArrayLike) -> jax.Array:
        """The set with the greatest expected reward, for each row.

        Under ``jit`` or ``vmap``, a row with bad probabilities or costs gets the empty set.

        Args:
            proba: class probabilities (..., N).

        Returns:
            Booleans (..., N) that mark the classes in each set.
        """
        proba = checks.probabilities(proba, sum_to_one=self._sums_to_one, stay=True)
        if not engine.is_resident(proba, self):
            return jax.device_put(best_sets(self, proba))
        rule = _opened(self._for_kernels())
        if proba.ndim == 1:
            sets = engine.in_place(_decide_all, (), None, (proba, rule))
        else:
            sets = engine.in_place(_decide_rows, (), proba, rule, by_row=True)
        if not is_traced(proba, self):
            return sets
        return empty_unless(_valid_rows_under(self, proba, sets.shape[-1]), sets)

    def realised(self, sets: ArrayLike, y: ArrayLike) -> jax.Array:
        """What the sets have earned, once the true classes are known.

        Args:
            sets: booleans (..., N), as ``decide`` gives them.
            y: each row's true class number, (...).

        Returns:
            R(set, y) for each row, (...).
        """
        sets = self._sets(sets)
        return worth(self, sets, checks.class_numbers(y, sets.shape[-1], stay=True), None)

    def expected(self, sets: ArrayLike, proba: ArrayLike) -> jax.Array:
        """What any sets can be expected to earn.

        Args:
            sets: booleans (..., N).
            proba: class probabilities (..., N).

        Returns:
            The sum over classes i of p_i R(set, i) for each row, (...).
        """
        sets = self._sets(sets)
        proba = checks.probabilities(proba, sum_to_one=self._sums_to_one, stay=True)
        if self._width(proba.shape[-1]) != sets.shape[-1]:
            raise ValueError(
                f"sets has shape {sets.shape} and proba {proba.shape}; give both for the same "
                "classes"
            )
        return worth(self, sets, None, proba)

    def _sets(self, sets: Any) -> Sets:
        sets = sets if isinstance(sets, jax.Array) else np.asarray(sets)
        if sets.dtype != bool or sets.ndim == 0:
            raise ValueError(
                "sets must be booleans with one column a class, as decide returns them"
            )
        self._check(sets.shape[-1])
        return sets

    def _check(self, n_classes: int) -> None:
        """Raise if this reward does not suit that many classes."""

    def _costs_suit(self, n_classes: int) -> Any:
        """The part of ``_check`` that is about values, for costs that are traced."""
        return True

    def _width(self, columns: int) -> int:
        """The number of classes that so many columns of proba describe."""
        return columns

    def _using(self) -> engine.Using:
        """What can run ``_decide``."""
        return "either"

    def _row_bytes(self, columns: int) -> float:
        return 16 * columns

    def _for_kernels(self) -> "Reward":
        """The same rule, with whatever is better worked out before the costs are rounded."""
        return self

    def _decide(self, proba: Proba) -> Sets:
        """Of rows (T, N)."""
        raise NotImplementedError

    def _partition(self, n_classes: int) -> Partition | None:
        """The blocks within which ``_decide`` ranks the classes, if it has any."""
        return None

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        """R(set, i) for every class i, (..., N).

        Only a reward whose cost moves with it reads proba.
        """
        raise NotImplementedError

    def _expected(self, sets: Sets, truth: Proba, proba: Proba) -> Float[Array, "*n"]:
        return jnp.sum(truth * self._payoff(sets, proba), axis=-1)


def _opened(reward: Reward) -> Reward:
    """The same with its blocks as an array, so that other blocks compile nothing."""

    def is_partition(node: Any) -> bool:
        return isinstance(node, Partition)

    return jax.tree.map(
        lambda x: x.opened() if is_partition(x) else x, reward, is_leaf=is_partition
    )


def _valid_rows_under(reward: Reward, proba: Proba | None, n_classes: int) -> Bool[Array, "*#n"]:
    """The rows with no bad value, in their probabilities or in the reward."""
    costs = [getattr(reward, name) for name in reward._costs]
    tables = jax.tree.leaves([getattr(reward, name) for name in reward._tables])
    with jax.numpy_rank_promotion("allow"):
        is_valid = jnp.atleast_1d(reward._costs_suit(n_classes)).all(axis=-1)
        for by_row in jax.tree.leaves([costs, proba]):
            is_valid &= jnp.atleast_1d(by_row >= 0).all(axis=-1)  # which NaN is not
        for table in tables:
            is_valid &= ~jnp.isnan(table).any()
    return is_valid


def _decide_rows(proba: Proba, reward: Reward) -> Sets:
    return best_sets(reward, proba)


def _decide_all(_: None, shared: tuple[Proba, Reward]) -> Sets:
    return _decide_rows(*shared)


def _worth(rows: dict[str, Any], shared: tuple[Reward, dict[str, Any]]) -> jax.Array:
    """An accelerator takes the rows in tiles, unless costs by row must broadcast against them."""
    reward = shared[0]
    has_costs_by_row = any(np.ndim(getattr(reward, name)) > 1 for name in reward._costs)
    if not rows or has_costs_by_row or engine.on_cpu():
        return _worth_of_tile(rows, shared)
    return engine.map_rows(_worth_of_tile, rows, shared, 16 * np.prod(rows["sets"].shape[1:]))


def _worth_of_tile(rows: dict[str, Any], shared: tuple[Reward, dict[str, Any]]) -> jax.Array:
    reward, others = shared
    given = rows | others
    sets = given["sets"]
    truth = given["proba"] if given["y"] is None else jax.nn.one_hot(given["y"], sets.shape[-1])
    proba = truth if given["proba"] is None else given["proba"]
    return jnp.asarray(reward._expected(sets, truth, proba))


def worth(reward: Reward, sets: Sets, y: Labels | None, proba: Proba | None) -> jax.Array:
    """The reward of each set: under ``y`` if that is given, and else its mean under ``proba``."""
    given = {"sets": sets, "y": y, "proba": proba}
    batches = [sets.shape[:-1], *([] if y is None else [y.shape])]
    batches += [] if proba is None else [proba.shape[:-1]]
    # Arguments that only broadcast against each other have no rows in common to split.
    by_row = len(set(batches)) == 1 and sets.ndim > 1
    rows, others = (given, {}) if by_row else ({}, given)
    found = engine.in_place(_worth, (), rows, (_opened(reward), others), by_row)
    if not is_traced(reward, given):
        return found
    with jax.numpy_rank_promotion("allow"):
        is_valid = _valid_rows_under(reward, proba, sets.shape[-1]) & valid_rows(sets)
        return nan_unless(is_valid if y is None else is_valid & is_class(y, sets.shape[-1]), found)


def _with_costs(reward: Reward, costs: Mapping[str, Cost | None]) -> Reward:
    changed = copy.copy(reward)
    vars(changed).update(costs)
    return changed


def _decide_tile(rows: tuple[Array, dict[str, Cost]], reward: Reward) -> Sets:
    proba, costs = rows
    with jax.numpy_rank_promotion("allow"):
        reward = _with_costs(reward, costs) if costs else reward
        return reward._decide(laid_out(proba, reward._partition(proba.shape[-1])))


def check_suits(reward: Reward, n_classes: int) -> None:
    """Raise if the reward cannot be used with that many classes."""
    reward._check(n_classes)


def batch_shape(reward: Reward, proba: Proba) -> list[int]:
    """The shape of the rows, broadcast against the costs. Raise if they do not fit."""
    columns = proba.shape[-1]
    reward._check(reward._width(columns))
    costs = {name: getattr(reward, name) for name in reward._costs}
    try:
        *batch, last = np.broadcast_shapes(proba.shape, *map(np.shape, costs.values()))
    except ValueError:
        last = -1
    if last != columns:
        raise ValueError(
            f"costs of shape {[np.shape(c) for c in costs.values()]} do not fit proba of shape "
            f"{proba.shape}; give one number, (N,) for costs by class, or (n, 1) for costs by row"
        )
    return batch


def best_sets(reward: Reward, proba: Proba) -> Sets:
    """``reward.decide`` for probabilities that are already checked; NumPy outside ``jit``."""
    batch, columns = batch_shape(reward, proba), proba.shape[-1]
    reward = rounded(reward._for_kernels())
    costs = {name: getattr(reward, name) for name in reward._costs}
    xp = namespace(reward, proba)
    if costs and xp is jnp and engine.on_cpu():
        # These rules are elementwise, so a CPU's compiler can fuse them as they stand.
        return _decide_tile((jnp.asarray(proba), {}), reward)

    def flat(x: Real[Array, "..."]) -> Any:
        return xp.broadcast_to(x, (*batch, x.shape[-1])).reshape(-1, x.shape[-1])

    by_row = {name: flat(value) for name, value in costs.items() if np.ndim(value) > 1}
    shared = _with_costs(reward, dict.fromkeys(by_row))
    rows = (flat(proba), by_row)
    using, size = reward._using(), reward._row_bytes(columns)
    shared = _opened(shared) if using == "jax" else shared
    sets = engine.map_rows(_decide_tile, rows, shared, size, using=using)
    return sets.reshape(*batch, sets.shape[-1])
