"""One model for all classes, through the pipeline for one class.

Each row is copied into every class. The copy in its own class is fitted, and the others are only
scored, as the rows of a class that is never drawn. All share the row's fold, so that fold's weights
or refit serve every class.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array, PyTree


def in_every_class(
    y: Int[Array, "n"], fold: Int[Array, "n"], n_classes: int
) -> tuple[Int[Array, "n*N"], Int[Array, "n*N"], Int[Array, "n*N"]]:
    """For each copy: its class; 0 if it is fitted, and else 1; and its fold."""
    xp = engine.active_namespace()
    c = xp.tile(np.arange(n_classes), len(y))
    return c, (c != xp.repeat(y, n_classes)).astype(np.int32), xp.repeat(fold, n_classes)


def by_row_and_class(of_copies: PyTree, health: Any, n_classes: int) -> tuple[PyTree, Any]:
    """From (n * N, 1) to (n, N). All classes have the health of the one problem."""
    found = jax.tree.map(lambda x: x.reshape(-1, n_classes), of_copies)
    return found, jax.tree.map(lambda x: x.repeat(n_classes), health)
