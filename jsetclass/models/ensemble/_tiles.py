"""What the candidates' JAX functions share: tiles of rows, and sums over the kernels' centres."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array, PyTree
from jsetclass.models.data import Rows, rank_in_class

# A log f that a device is working on. Calling it waits for the result.
Started: TypeAlias = Callable[[], Float[np.ndarray, "n N"]]

# In sd. Beyond this float32 could not square a value, and any class is as wrong as another.
FURTHEST = 1e8
# Folds of a small table have few rows, so a CPU's tile is kept to 256 of them.
LEAST_ROW_BYTES = 2**14
# NumPy scores this many pairs in 20 ms. Over all folds and candidates, that adds up to the second
# or two that the kernels take to compile.
FEWEST_PAIRS_COMPILED = 2_000_000

# More of a class's rows than this would make the time grow with the square of the rows.
MOST_CENTRES = 1000
LONGEST_BLOCK = 128


def repays_compiling(pairs: int) -> bool:
    """Whether a kernel should score so many pairs of a row and a centre, in place of NumPy."""
    return pairs >= FEWEST_PAIRS_COMPILED or not engine.on_cpu()


class Tile(NamedTuple):
    rows: Float[Array, "T q+d"]

    def split(
        self, d: int
    ) -> tuple[Float[Array, "1+q T"], Float[Array, "d T"], Bool[Array, "d T"]]:
        """(1, covariates); the traits, with 0 for a missing value; and which of them are seen."""
        columns = jnp.clip(self.rows.T, -FURTHEST, FURTHEST)
        given = jnp.concatenate([jnp.ones_like(columns[:1]), columns[:-d]])
        seen = ~jnp.isnan(columns[-d:])
        return given, jnp.where(seen, columns[-d:], 0), seen


def by_tiles(
    kernel: Callable[[Tile, Any], Any], rows: Rows, density: PyTree, numbers: int
) -> Started:
    """The kernel works with so many ``numbers`` for each row."""
    row_bytes = max(8 * numbers, LEAST_ROW_BYTES)
    return engine.start_rows(kernel, Tile(rows), density, row_bytes, 4 * len(density.trend))


class Centres(NamedTuple):
    """The rows on which kernels sit, in blocks of one class each, so that none is padded far.

    Class c has the first ``size[c]`` of the points from block ``first[c]`` on.
    """

    points: Float[Array, "blocks B d"]
    first: Int[Array, "N"]
    size: Int[Array, "N"]


class CentreLayout(NamedTuple):
    """Room for the centres of a whole table. Its folds use the same, and so compile nothing."""

    block: int
    first: Int[np.ndarray, "N+1"]

    @classmethod
    def of(cls, counts: Int[np.ndarray, "N"]) -> "CentreLayout":
        counts = counts.clip(1, MOST_CENTRES)
        block = int(np.clip(2 ** np.ceil(np.log2(counts.mean() / 2)), 4, LONGEST_BLOCK))
        return cls(block, np.append(0, np.cumsum(-(-counts // block))))

    @property
    def n_classes(self) -> int:
        return len(self.first) - 1

    def centres(self, points: Float[np.ndarray, "n d"], y: Int[np.ndarray, "n"]) -> Centres:
        """Each class's first rows. A class with none gets one centre, at 0."""
        rank = rank_in_class(y)
        kept = rank < MOST_CENTRES
        counts = np.bincount(y, minlength=self.n_classes)
        blocks = 2 ** int(np.ceil(np.log2(self.first[-1])))
        packed = np.zeros((blocks * self.block, points.shape[1]), np.float32)
        packed[self.first[y[kept]] * self.block + rank[kept]] = points[kept]
        packed = packed.reshape(blocks, self.block, -1)
        return Centres(packed, self.first[:-1], counts.clip(1, MOST_CENTRES))


def log_mean_power(
    nearness: Callable[[Float[Array, "B d"]], Float[Array, "B T"]],
    power: Any,
    centres: Centres,
    c: Int[Array, ""],
    n_rows: int,
) -> Float[jax.Array, "T"]:
    """log of the mean, over class c's centres, of nearness^power. ``power`` is an int or (T,).

    Terms are taken relative to the largest so far, since in many traits all would underflow.
    """
    block = centres.points.shape[1]
    count = centres.size[c]

    def raised(ratio: jax.Array) -> jax.Array:
        return ratio**power if isinstance(power, int) else jnp.exp(power * jnp.log(ratio))

    def add_block(i: jax.Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        before, total = state
        real = i * block + jnp.arange(block) < count
        near = jnp.where(real[:, None], nearness(centres.points[centres.first[c] + i]), 0)
        top = jnp.maximum(before, near.max(axis=0))
        return top, total * raised(before / top) + raised(near * (1 / top)).sum(axis=0)

    start = (jnp.full(n_rows, 1e-30), jnp.zeros(n_rows))
    top, total = lax.fori_loop(0, -(-count // block), add_block, start)
    return power * jnp.log(top) + jnp.log(total / count)
