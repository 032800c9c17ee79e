"""How the candidates' kernels get their rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jsetclass import _engine as engine
from jsetclass._arrays import Array, PyTree
from jsetclass.models.data import Rows

# In sd. Beyond this float32 could not square a value, and any class is as wrong as another.
FURTHEST = 1e8
# Parts of a small table have few rows, so a CPU's tile is kept to 256 of them.
LEAST_ROW_BYTES = 2**14


class Tile(NamedTuple):
    rows: Float[Array, "T q+d"]

    def split(
        self, d: int
    ) -> tuple[Float[Array, "1+q T"], Float[Array, "d T"], Bool[Array, "d T"]]:
        """(1, covariates); the traits, with 0 for a gap; and which of them are seen."""
        columns = jnp.clip(self.rows.T, -FURTHEST, FURTHEST)
        given = jnp.concatenate([jnp.ones_like(columns[:1]), columns[:-d]])
        seen = ~jnp.isnan(columns[-d:])
        return given, jnp.where(seen, columns[-d:], 0), seen


def by_tiles(
    kernel: Callable[[Tile, Any], Any], rows: Rows, density: PyTree, numbers: int
) -> Float[np.ndarray, "n N"]:
    """The kernel works with so many ``numbers`` for each row."""
    row_bytes = max(8 * numbers, LEAST_ROW_BYTES)
    return engine.map_rows(kernel, Tile(rows), density, row_bytes, 4 * len(density.trend))
