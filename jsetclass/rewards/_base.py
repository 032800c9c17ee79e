"""What all rewards share: the pytree, the checks, and tiling over rows."""

import copy
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Real

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, Cost, Proba, Sets, is_traced, namespace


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

    Where several sets are equally good the largest wins, and of equally probable classes the
    lowest column comes first.
    """

    # Attributes that broadcast against proba, other array attributes, and hashable settings.
    _costs: ClassVar[tuple[str, ...]] = ()
    _tables: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()
    _sums_to_one: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        leaves = [getattr(self, name) for name in self._costs + self._tables]
        return leaves, tuple(getattr(self, name) for name in self._static)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: list[Any]) -> Self:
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

    def decide(self, proba: Any) -> jax.Array:
        """The best set for each row: probabilities (..., N) in, booleans (..., N) out."""
        return jax.device_put(
            best_sets(self, checks.probabilities(proba, sum_to_one=self._sums_to_one))
        )

    def realised(self, sets: Any, y: Any) -> jax.Array:
        """R(set, y): booleans (..., N) and true classes (...) in, rewards (...) out."""
        sets = self._sets(sets)
        truth = jax.nn.one_hot(checks.class_numbers(y, sets.shape[-1]), sets.shape[-1])
        return _expect(self, sets, truth, truth)

    def expected(self, sets: Any, proba: Any) -> jax.Array:
        """The sum over classes i of p_i R(set, i), for any sets (..., N); shape (...)."""
        sets = self._sets(sets)
        proba = checks.probabilities(proba, sum_to_one=self._sums_to_one)
        if self._width(proba.shape[-1]) != sets.shape[-1]:
            raise ValueError(
                f"sets has shape {sets.shape} and proba {proba.shape}; give both for the same "
                "classes"
            )
        return _expect(self, sets, proba, proba)

    def _sets(self, sets: Any) -> Sets:
        sets = sets if is_traced(sets) else np.asarray(sets)
        if sets.dtype != bool or sets.ndim == 0:
            raise ValueError(
                "sets must be booleans with one column a class, as decide returns them"
            )
        self._check(sets.shape[-1])
        return sets

    def _check(self, n_classes: int) -> None:
        """Raise if this reward does not suit that many classes."""

    def _width(self, columns: int) -> int:
        """The number of classes that so many columns of proba describe."""
        return columns

    def _row_bytes(self, columns: int) -> float:
        return 16 * columns

    def _decide(self, proba: Proba) -> Sets:
        raise NotImplementedError

    def _payoff(self, sets: Sets, proba: Proba) -> Real[Array, "*n N"]:
        """R(set, i) for every class i, (..., N).

        Only a reward whose cost moves with it reads proba.
        """
        raise NotImplementedError

    def _expected(self, sets: Sets, truth: Proba, proba: Proba) -> Float[Array, "*n"]:
        return jnp.sum(truth * self._payoff(sets, proba), axis=-1)


@jax.jit
def _expect(reward: Reward, sets: Sets, truth: Proba, proba: Proba) -> jax.Array:
    with jax.numpy_rank_promotion("allow"):
        return jnp.asarray(reward._expected(sets, truth, proba))


def _with_costs(reward: Reward, costs: Mapping[str, Cost | None]) -> Reward:
    changed = copy.copy(reward)
    vars(changed).update(costs)
    return changed


def _decide_tile(rows: tuple[Array, dict[str, Cost]], reward: Reward) -> Sets:
    proba, costs = rows
    with jax.numpy_rank_promotion("allow"):
        return _with_costs(reward, costs)._decide(proba)


def check_suits(reward: Reward, n_classes: int) -> None:
    """Raise if the reward cannot be used with that many classes."""
    reward._check(n_classes)


def best_sets(reward: Reward, proba: Proba) -> Sets:
    """``reward.decide`` for probabilities that are already checked; NumPy outside ``jit``."""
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
    xp = namespace(reward, proba)
    if costs and xp is jnp:
        # These rules are elementwise, so the caller's compiler can fuse them as they stand.
        return _decide_tile((jnp.asarray(proba), {}), reward)

    def flat(x: Real[Array, "..."]) -> Real[Array, "n _"]:
        return xp.broadcast_to(x, (*batch, x.shape[-1])).reshape(-1, x.shape[-1])

    by_row = {name: flat(value) for name, value in costs.items() if np.ndim(value) > 1}
    shared = _with_costs(reward, dict.fromkeys(by_row))
    sets = engine.map_rows(_decide_tile, (flat(proba), by_row), shared, reward._row_bytes(columns))
    return sets.reshape(*batch, sets.shape[-1])
