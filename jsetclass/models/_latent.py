"""Cells that a normal row lacks: their law given the rest, and what is left of its density.

Every family integrates missing traits out here. A t is a normal law given its scale, so the same
distance and determinant serve it. Arrays have their own axes first, as in ``_small_matrices``.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._arrays import Array, namespace
from jsetclass.models._small_matrices import (
    applied,
    chosen_columns,
    diagonal,
    identity,
    outer,
    product,
    squares,
    summed,
    whitening,
)


class Latent:
    """The law of k latent cells of each row.

    ``block`` is the precision's on those cells, and ``pull`` their part of the precision times the
    row. Rows of one ``pattern`` may share a block. Cells that are not ``real`` are padding.

    ``whiten`` is the inverse of the block's Cholesky factor, and ``b`` is that times the pull.
    """

    def __init__(
        self,
        block: Float[Array, "k k *#B"],
        pull: Float[Array, "k *B"],
        real: Bool[Array, "k *#B"] | None = None,
        pattern: Int[np.ndarray, "m"] | None = None,
    ) -> None:
        xp = namespace(block, pull, real)
        if real is not None:
            block, pull = xp.where(outer(real), block, identity(block)), pull * real
        self.real: Any = real
        self.of_patterns = whitening(block)
        is_shared = pattern is not None and block.shape[2] > 1
        self.whiten = self.of_patterns.take(pattern, axis=2) if is_shared else self.of_patterns
        self.b = applied(self.whiten, pull)

    def explained(self, count: int | None = None) -> Float[Any, "*B"]:
        """What integrating the cells out, or the first ``count``, takes off a squared distance."""
        return squares(self.b[:count])

    def half_log_det(self) -> Float[Any, "*#B"]:
        """What it adds to half the log determinant of the scale, for each pattern."""
        return -summed(namespace(self.b).log(diagonal(self.of_patterns)))

    def moves(self, noise: Any = 0.0) -> Float[Any, "k *B"]:
        """How far the cells are from their mean; or with standard ``noise``, from a draw."""
        return applied(self.whiten.swapaxes(0, 1), noise - self.b)

    def covariance(self) -> Float[Any, "k k *#B"]:
        found = product(self.whiten.swapaxes(0, 1), self.whiten)
        return found if self.real is None else found * outer(self.real)


def integrated_out(
    root: Float[Array, "d k *#B"], residual: Float[Array, "d *B"], missing: Bool[Array, "k *#B"]
) -> tuple[Float[Any, "d *B"], Latent]:
    """A standard ``residual`` with its missing cells at their mean, and their law.

    A unit of each cell adds its column of ``root`` to the residual. The result's squared length is
    the distance of the other cells, and unlike a difference of distances it is precise in float32.
    """
    root, real = chosen_columns(root, missing)
    turned = root.swapaxes(0, 1)
    latent = Latent(product(turned, root), applied(turned, residual), real)
    return residual + applied(root, latent.moves()), latent
