"""Rows with several true classes: R = [every true class is in the set] - g[size]."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jsetclass._arrays import Array, ArrayLike, Proba, Sets
from jsetclass._engine import Using
from jsetclass._invalid import nan_unless, valid_rows
from jsetclass.rewards._base import Reward, by_size, check_sizes
from jsetclass.rewards._exhaustive import best_subset, subset_number
from jsetclass.rewards._size import BestSize

MAX_JOINT_CLASSES = 20


class SeveralTruths(Reward):
    """R = [every true class is in the set] - g[size]."""

    _tables = ("g",)

    def __init__(self, g: ArrayLike) -> None:
        self.g = by_size("the penalty g", g)

    def realised(self, sets: ArrayLike, y: ArrayLike) -> jax.Array:
        """What the sets have earned, once the true classes are known.

        Args:
            sets: booleans (..., N), as ``decide`` gives them.
            y: booleans (..., N) that mark each row's true classes.

        Returns:
            R(set, y) for each row, (...).
        """
        sets = self._sets(sets)
        y = jnp.asarray(y)
        if y.dtype != bool or y.shape[-1:] != sets.shape[-1:]:
            raise ValueError(
                "y must be booleans with one column a class, marking each row's true classes"
            )
        return nan_unless(valid_rows(sets), jnp.all(sets | ~y, axis=-1) - self._penalty(sets))

    def _check(self, n_classes: int) -> None:
        check_sizes("the penalty g", self.g, n_classes)

    def _using(self) -> Using:
        return "jax"

    def _penalty(self, sets: Sets) -> Float[Array, "*n"]:
        return jnp.asarray(self.g)[sets.sum(axis=-1)]


class MultiLabel(SeveralTruths, BestSize):
    """Several true classes, independent of each other (the Discussion's third point).

    ``proba`` holds each label's own probability, so rows need not sum to 1. A set's expected reward
    is the product of 1 - p_i over the labels left out, less g.

    Args:
        g: the penalty for each set size from 0 to N, (N + 1,).

    Examples:
        >>> MultiLabel([0, 0.1, 0.2, 0.3]).decide([0.9, 0.8, 0.05]).tolist()
        [True, True, False]
    """

    _sums_to_one = False

    def _value_by_size(self, ordered: Proba) -> Float[Array, "*n N+1"]:
        none_missed = jax.lax.cumprod(jnp.asarray(1 - ordered), axis=ordered.ndim - 1, reverse=True)
        return jnp.concatenate([none_missed, jnp.ones_like(ordered[..., :1])], axis=-1) - self.g

    def _expected(self, sets: Sets, truth: Proba, proba: Proba) -> Float[Array, "*n"]:
        return jnp.where(sets, 1, 1 - truth).prod(axis=-1) - self._penalty(sets)


class JointMultiLabel(SeveralTruths):
    """Several true classes with any joint distribution, for N <= 20.

    ``proba`` has 2^N columns: column j is the probability that the true classes are exactly the set
    bits of j, class i being bit i. Sets have N columns.

    Args:
        g: the penalty for each set size from 0 to N, (N + 1,).

    Examples:
        >>> JointMultiLabel([0, 0.2, 0.4]).decide([0.0, 0.9, 0.05, 0.05]).tolist()
        [True, False]
    """

    def __init__(self, g: ArrayLike) -> None:
        super().__init__(g)
        if len(self.g) - 1 > MAX_JOINT_CLASSES:
            raise ValueError(
                f"a joint distribution over {len(self.g) - 1} classes is over the limit of "
                f"{MAX_JOINT_CLASSES}; use MultiLabel, for independent labels"
            )

    def _width(self, columns: int) -> int:
        n_classes = len(self.g) - 1
        if columns != 2**n_classes:
            raise ValueError(
                f"proba has {columns} columns, but g is for {n_classes} classes; "
                f"give {2**n_classes} columns, one for each set of true classes"
            )
        return n_classes

    def _contained(self, proba: Float[Array, "*n subsets"]) -> Float[Array, "*n subsets"]:
        """For every set, the probability that it holds all true classes: a subset-sum transform."""
        for bit in range(len(self.g) - 1):
            pairs = proba.reshape(*proba.shape[:-1], -1, 2, 2**bit)
            proba = jnp.cumsum(pairs, axis=-2).reshape(proba.shape)
        return proba

    def _decide(self, proba: Proba) -> Sets:
        size = np.bitwise_count(np.arange(proba.shape[-1]))
        return best_subset(self._contained(proba) - jnp.asarray(self.g)[size], len(self.g) - 1)

    def _expected(self, sets: Sets, truth: Proba, proba: Proba) -> Float[Array, "*n"]:
        outside = jnp.arange(truth.shape[-1]) & ~subset_number(sets)[..., None]
        return jnp.where(outside == 0, truth, 0).sum(axis=-1) - self._penalty(sets)
