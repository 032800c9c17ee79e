"""Whether a table's floats have digits enough for its traits."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jsetclass._arrays import is_traced
from jsetclass._engine import float_type, in_place
from jsetclass.models._algebra import of_own_class, sum_over_rows, sums_by_class

# Rounding by this share of the deviations within classes moves a probability by about 0.01.
COARSEST = 0.05


@partial(jax.jit, static_argnums=2)
def too_coarse(X: Float[Array, "n d"], y: Int[Array, "n"], n_classes: int) -> Bool[Array, "d"]:
    """The columns whose rounding is not small beside their spread, as with dates in seconds.

    A column that is constant within each class has lost nothing, if its floats hold whole numbers.
    """
    X = jax.lax.stop_gradient(X)
    top = jnp.max(X, axis=0, where=~jnp.isnan(X), initial=-jnp.inf)[:, None]

    def sums(x: Float[Array, "d m"], y: Int[Array, "m"]) -> tuple[Array, Array]:
        parts = (jnp.where(jnp.isnan(x), 0, x - top), (~jnp.isnan(x)).astype(x.dtype))
        total, count = (sums_by_class(part, y, n_classes)[1] for part in parts)
        return total, count

    total, count = sum_over_rows(sums, X, y)
    centre = top + total / jnp.maximum(count, 1)

    def sizes(x: Float[Array, "d m"], y: Int[Array, "m"]) -> tuple[Array, Array]:
        counts = ~jnp.isnan(x) & (y >= 0)[None]
        parts = (x, x - of_own_class(centre, y))
        size, deviation = (jnp.where(counts, jnp.abs(part), 0).sum(axis=1) for part in parts)
        return size, deviation

    size, deviation = sum_over_rows(sizes, X, y)
    rounding = jnp.finfo(X.dtype).eps * size
    # The centres are rounded too, so a constant can seem to deviate by a part of one step.
    varies = (deviation > rounding / 2) | (rounding > count.sum(axis=1))
    return varies & (rounding > COARSEST * deviation)


def survives_rounding(X: Float[np.ndarray, "n d"], spread: Float[np.ndarray, "d"]) -> bool:
    """Whether a device's floats would do for the host's rows, whose classes have this spread."""
    with np.errstate(over="ignore"):
        lost = np.abs(X - X.astype(float_type())).mean(axis=0)
    return bool(np.all(4 * lost <= COARSEST * spread))


def _of_table(n_classes: int, table: tuple[Array, Array], _: None) -> Bool[Array, "d"]:
    return too_coarse(*table, n_classes)


def refuse_coarse(rows: Any, y: Any, n_classes: int, q: int = 0) -> None:
    """Outside a transform, for rows that a kernel is about to take."""
    if is_traced(rows, y):
        return
    with jax.core.eval_context(), jax.transfer_guard("allow"):
        coarse = np.flatnonzero(in_place(_of_table, (n_classes,), (rows, y), None))
    if coarse.size:
        what = f"covariate {coarse[0]}" if coarse[0] < q else f"trait {coarse[0] - q}"
        raise ValueError(
            f"{what} is so large beside its spread that float32 cannot hold its differences; "
            "subtract a constant from it, such as its mean"
        )
