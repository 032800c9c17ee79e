"""How much each class, and so each row, counts in a rate."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jsetclass import _checks as checks
from jsetclass._arrays import Array, ArrayLike, Labels, is_traced, namespace
from jsetclass._engine import segment_sum, take
from jsetclass._groups import Groups

WEIGHTINGS = ("observation", "class", "rare")


def class_weights(
    kind: Literal["observation", "class", "rare"] | ArrayLike,
    y: ArrayLike,
    n_classes: int,
    frequency: ArrayLike | None = None,
) -> np.ndarray:
    """How much each class counts in a rate.

    A class with no rows has no rate, so its weight is shared among the others.

    Args:
        kind: ``"observation"`` counts every row alike, and ``"class"`` every class. ``"rare"`` is
            proportional to 1 / frequency. Or give numbers (N,).
        y: each row's true class number, (n,).
        n_classes: N.
        frequency: for ``"rare"``, how common each class really is, (N,). By default it is the
            class's share of ``y``.

    Returns:
        Weights (N,) that sum to 1.

    Examples:
        >>> class_weights("rare", y=[0, 0, 0, 1], n_classes=2).tolist()
        [0.25, 0.75]
    """
    counts = class_counts(checks.class_numbers(y, n_classes), n_classes)
    if not isinstance(kind, str):
        weights = checks.distribution("weights", kind, n_classes)
    else:
        checks.one_of("weights", kind, WEIGHTINGS)
        weights = counts if kind == "observation" else np.ones(n_classes)
        if kind == "rare":
            common = (
                counts
                if frequency is None
                else checks.distribution("frequency", frequency, n_classes)
            )
            if (zero := np.flatnonzero((common == 0) & (counts > 0))).size:
                raise ValueError(
                    f"class {zero[0]} has frequency 0, so no rare weight; make it positive"
                )
            weights = 1 / np.where(common > 0, common, 1)
    return np.asarray(weight_of_a_row(weights, counts) * counts)


def class_counts(y: Labels, n_classes: int) -> Int[Array, "N"]:
    if is_traced(y):
        return segment_sum(jnp.ones(len(y), int), y, n_classes)
    return np.bincount(y, minlength=n_classes)


def weight_of_a_row(weights: Any, counts: Int[Array, "N"]) -> Float[Array, "N"]:
    """w_i / n_i for each class, scaled so that the rows present weigh 1 in all."""
    xp = namespace(weights, counts)
    present = counts if weights is None else checks.distribution("weights", weights, len(counts))
    present = xp.where(counts > 0, present, 0)
    if xp is np and present.sum() == 0:
        raise ValueError("no class has both rows and weight; give weight to a class that has rows")
    return present / present.sum() / xp.maximum(counts, 1)


def row_weights(weights: Any, y: Labels, n_classes: int) -> Float[Array, "n"]:
    by_class = weight_of_a_row(weights, class_counts(y, n_classes))
    return take(by_class, y)


def effective_rows(
    weight: Float[np.ndarray, "n"], part: Int[np.ndarray, "n"], n_parts: int, groups: Groups
) -> Float[np.ndarray, "parts"]:
    """Kish's effective size of each part, sum(w)^2 / sum(w^2), where a group's rows are one w."""
    if groups is not None:
        cells, cell = np.unique(groups * np.int64(n_parts) + part, return_inverse=True)
        weight = np.bincount(cell, weight)
        part = cells % n_parts
    squares = np.bincount(part, weight**2, n_parts)
    return np.bincount(part, weight, n_parts) ** 2 / np.where(squares > 0, squares, 1)
