"""The four binary rewards of the paper's Table 2."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jsetclass import _checks as checks
from jsetclass._arrays import Array, ArrayLike, Sets, is_traced, namespace
from jsetclass._choices import Criterion
from jsetclass._engine import column_at, take
from jsetclass._invalid import is_class, nan_unless, valid_rows
from jsetclass.metrics._weights import row_weights

# The paper's four binary rewards, R1 to R4.
CRITERIA: tuple[Criterion, ...] = ("exact", "within_block", "covered", "block_covered")


def checked_sets(sets: Any) -> Sets:
    sets = sets if is_traced(sets) else np.asarray(sets)
    if sets.dtype != bool or sets.ndim != 2:
        raise ValueError(
            "sets must be booleans of shape (rows, classes), as predict_set returns them"
        )
    return sets


def binary_rewards(
    sets: ArrayLike, y: ArrayLike, blocks: ArrayLike | None = None
) -> Bool[Array, "4 n"]:
    """Which of the paper's four criteria each row's set meets.

    Under ``exact`` (R1) the set is the true class alone. Under ``within_block`` (R2) it holds the
    true class and nothing from another block. Under ``covered`` (R3) it holds the true class, and
    under ``block_covered`` (R4) a class of the true block. It works under ``jit`` and ``vmap``.

    Args:
        sets: booleans (n, N) that mark the classes in each row's set.
        y: each row's true class number, (n,).
        blocks: each class's block number, (N,). ``None`` puts all classes in one block.

    Returns:
        Booleans (4, n), in the order of ``CRITERIA``.

    Examples:
        >>> binary_rewards([[True, True, False]], y=[0], blocks=[0, 0, 1])[:, 0].tolist()
        [False, True, True, True]
    """
    sets = checked_sets(sets)
    y = checks.labelled("sets", sets, y, allow_no_rows=True)
    xp = namespace(sets, y, blocks)
    blocks = xp.asarray(checks.block_numbers(blocks, sets.shape[1]))
    covered = column_at(sets, y)
    size = xp.count_nonzero(sets, axis=1)
    inside = xp.count_nonzero(sets & (blocks[None, :] == take(blocks, y)[:, None]), axis=1)
    earned = xp.stack([covered & (size == 1), covered & (size == inside), covered, inside > 0])
    return earned & is_class(y, sets.shape[1])[None, :]


def non_reward_rates(
    sets: ArrayLike, y: ArrayLike, blocks: ArrayLike | None = None, weights: ArrayLike | None = None
) -> Float[Array, "4"]:
    """The weighted share of rows that miss each criterion. It works under ``jit`` and ``vmap``.

    Args:
        sets: booleans (n, N) that mark the classes in each row's set.
        y: each row's true class number, (n,).
        blocks: each class's block number, (N,). ``None`` puts all classes in one block.
        weights: how much each class counts in a rate, (N,). By default every row counts alike.

    Returns:
        The rates (4,), in the order of ``CRITERIA``.

    Examples:
        >>> sets = [[True, False], [True, True], [True, False], [False, True]]
        >>> y = [0, 0, 1, 1]
        >>> non_reward_rates(sets, y).tolist()
        [0.5, 0.25, 0.25, 0.0]
    """
    sets = checked_sets(sets)
    y = checks.labelled("sets", sets, y)
    missed = ~binary_rewards(sets, y, blocks)
    rates = (missed * row_weights(weights, y, sets.shape[1])[None, :]).sum(axis=1)
    return nan_unless(valid_rows(sets).all() & is_class(y, sets.shape[1]).all(), rates)
