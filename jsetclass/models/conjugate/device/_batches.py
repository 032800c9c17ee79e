"""Which rows share a prior, in fixed shapes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped

from jsetclass._engine import vector_width
from jsetclass._groups import shuffled
from jsetclass.models.conjugate._update import batch_count, moment_seconds, run_length


class BatchLayout(NamedTuple):
    """Which rows share a prior: the host's batches, as a rectangle of row numbers.

    ``rows`` is the rectangle, with n for padding. Row i lies at rows[batch[i], place[i]].
    Where each row is a batch, the table as it lies is the rectangle, and there is no ``place``.
    """

    rows: Int[Array, "batches m"]
    batch: Int[Array, "n"]
    place: Int[Array, "n"] | None

    @classmethod
    def stratified(cls, y: Int[Array, "n"], n_classes: int, d: int) -> "BatchLayout":
        n = len(y)
        row = jnp.arange(n)
        count = batch_count(n, d, n, moment_seconds(n_classes, d + 1))
        if count == n:
            return cls(row[:, None], row, None)
        run = run_length(n, count)
        order = jnp.asarray(shuffled(len(y[::run])))
        order = order[jnp.argsort(y[::run][order], stable=True)]
        runs = jnp.pad(run * order, (0, -len(order) % count), constant_values=n).reshape(-1, count)
        rows = jnp.minimum(runs.T[..., None] + np.arange(run), n).reshape(count, -1)
        padding = -rows.shape[1] % vector_width() if run > 1 else 0
        rows = jnp.pad(rows, ((0, 0), (0, padding)), constant_values=n)
        turn = jnp.zeros_like(order).at[order].set(jnp.arange(len(order)))[row // run]
        return cls(rows, turn % count, turn // count * run + row % run)

    @property
    def real(self) -> Bool[Array, "batches m"]:
        """False for padding."""
        return self.rows < len(self.batch)

    def split(self, values: Shaped[Array, "n *each"]) -> Shaped[Array, "batches m *each"]:
        return values[:, None] if self.place is None else values.at[self.rows].get(mode="clip")

    def joined(self, values: Shaped[Array, "batches m *each"]) -> Shaped[Array, "n *each"]:
        return values[:, 0] if self.place is None else values[self.batch, self.place]
