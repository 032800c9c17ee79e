"""Rows that belong together, such as those of one animal. Groups are numbered from 0."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._arrays import Array, namespace

Groups: TypeAlias = Int[np.ndarray, "n"] | None
# The order of rows that have been put in a canonical one.
AS_THEY_STAND = slice(None)


def group_numbers(groups: Any, n: int) -> Groups:
    if groups is None:
        return None
    if np.shape(groups) != (n,):
        raise ValueError(
            f"groups has shape {np.shape(groups)}; give one group for each of {n} rows"
        )
    return np.unique(groups, return_inverse=True)[1]


def fold_count(n: int, groups: Groups) -> int:
    """Each group is a fold, and without groups each row."""
    return n if groups is None else int(groups.max()) + 1


def by_first_appearance(labels: Int[np.ndarray, "n"]) -> Int[np.ndarray, "n"]:
    """The labels numbered 0, 1, 2, ... as they turn up, so that their own numbers play no part."""
    _, first, label = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[label]


def shuffled(n: int, seed: Any = 0) -> Int[np.ndarray, "n"]:
    """The order of a split. Unshuffled, a table that cycles through sites could bias a batch."""
    return np.random.default_rng(seed).permutation(n)


def dealing_order(y: Int[Array, "n"], seed: Any = 0) -> Any:
    """Shuffled within each class. Dealt in this order, each hand gets its share of every class."""
    xp = namespace(y)
    order = xp.asarray(shuffled(len(y), seed))
    if xp is np:
        y = y.astype(np.min_scalar_type(y.max(initial=0)))  # sorts in linear time
    return order[xp.argsort(y[order], stable=True)]


def stratified_split(
    y: Int[np.ndarray, "n"],
    groups: Groups,
    count: int,
    order: Int[np.ndarray, "n"] | slice | None = None,
    seed: Any = 0,
) -> Int[np.ndarray, "n"]:
    """Split the rows or groups into ``count`` batches, each with its share of every class.

    With an ``order``, the split depends on the rows in that order alone: not on where they stand,
    nor on how the classes and groups are numbered.
    """
    if order is not None:
        groups = None if groups is None else by_first_appearance(groups[order])
        batch = np.empty(len(y), np.int32)
        batch[order] = stratified_split(by_first_appearance(y[order]), groups, count, seed=seed)
        return batch
    classes = y if groups is None else y[np.unique(groups, return_index=True)[1]]
    batch = np.empty(len(classes), np.int32)
    batch[dealing_order(classes, seed)] = np.arange(len(classes)) % count
    return batch if groups is None else batch[groups]


def design_effect(values: Float[np.ndarray, "n"], groups: Groups) -> float:
    """How many rows are worth one independent row: 1 + (m - 1) * rho (Kish 1965).

    rho is the correlation of ``values`` within groups, by analysis of variance, and m the size of
    a typical row's group.
    """
    if groups is None or not len(groups):
        return 1.0
    _, groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    n = len(values)
    typical = float(sizes @ sizes / n)
    if len(sizes) in (1, n):
        return typical
    means = np.bincount(groups, values) / sizes
    between = sizes @ (means - values.mean()) ** 2 / (len(sizes) - 1)
    within = np.sum((values - means[groups]) ** 2) / (n - len(sizes))
    shared = max(between - within, 0) * (len(sizes) - 1) / (n - typical)
    return 1 + (typical - 1) * float(shared / (shared + within) if shared else 0)


def by_other_folds(
    fold: Int[np.ndarray, "n"], learn: Callable[[Bool[np.ndarray, "n"]], Any]
) -> Float[np.ndarray, "n 1"]:
    """``learn`` gets the rows to learn from, and gives one value for all rows, or one for each."""
    found = np.empty((len(fold), 1))
    for k in np.unique(fold):
        found[fold == k] = np.broadcast_to(learn(fold != k), found.shape)[fold == k]
    return found
