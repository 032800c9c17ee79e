"""Poses each class for the user's own model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jsetclass._arrays import Array
from jsetclass.models.data import Rows
from jsetclass.models.predictive import OwnDraws
from jsetclass.models.samplers._batching import padded_length
from jsetclass.models.samplers._on_own_model import OwnTarget, PaddedRows
from jsetclass.models.samplers._own_contract import checked_target


@partial(jax.jit, static_argnums=0)
def _constrain_all(
    target: OwnTarget, theta: Float[Array, "N L dimension"], rows: Float[Array, "n q+d"]
) -> dict[str, Array]:
    return jax.vmap(jax.vmap(lambda one: target.constrain(one, rows)[0]))(theta)


class OwnProblems:
    default_warmup = 500

    def __init__(
        self, model: Callable[..., Any], q: int, rows: Rows, members: list[np.ndarray]
    ) -> None:
        self.rows = rows
        self.members = members
        self.target = checked_target(model, q, rows)

    def problem(self, c: int, left_out: np.ndarray) -> tuple[PaddedRows, np.ndarray]:
        everyone = self.members[c]
        rows = np.resize(self.rows[everyone], (padded_length(len(everyone)), self.rows.shape[1]))
        present = np.zeros(len(rows), bool)
        present[: len(everyone)] = ~np.isin(everyone, left_out)
        return PaddedRows(rows, present), self.rows[everyone[np.arange(500) * len(everyone) // 500]]

    def draws(self, theta: np.ndarray, context: list[np.ndarray]) -> OwnDraws:
        values = jax.device_get(_constrain_all(self.target, theta, self.rows[:1]))
        code = self.target.code
        return OwnDraws(values, np.stack(context), code.q, code.model, code=code)
