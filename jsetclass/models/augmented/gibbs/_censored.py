"""The steps of a sweep for censored cells. Each is a draw along one trait of a truncated normal.

A cell's state is its offset from the value that EM gave it. A class has e traits with
bounds, and a cell of theirs that has none gets no room to move.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from jsetclass._arrays import Array
from jsetclass._engine import einsum, matmul
from jsetclass.models.augmented.gibbs._variates import Noise

SLICE_NUMBERS = 2

Offsets: TypeAlias = Float[Array, "B e m"]


class CensoredCells(NamedTuple):
    """``low`` and ``high`` are for each kind of block."""

    axes: Float[Array, "P e p"]  # what a unit of each trait adds to a row, in its class's frame
    is_loose: Bool[Array, "P e"]  # the class has no number for this trait, only bounds
    anchor: Float[Array, "P p"]  # the first column of the prior's Gram matrix
    low: tuple[Offsets, ...]
    high: tuple[Offsets, ...]


def moved_within(
    images: Float[Array, "B e d"],
    residual: Float[Array, "B d m"],
    weight: Float[Array, "B m"],
    room: tuple[Offsets, Offsets],
    noise: Noise,
) -> Offsets:
    """How far each cell moves, one trait after another. A unit adds its image to the residual.

    A cell is drawn evenly from where its density is above a random share of the present one (slice
    sampling; Neal 2003). That is exact, and needs no quantile, which float32 loses in the tails.
    """

    def move(residual: Array, trait: tuple[Array, ...]) -> tuple[Array, jax.Array]:
        image, low, high, log_height, log_place = trait
        length = jnp.maximum(jnp.sum(image**2, axis=1, keepdims=True), 1e-20)
        centre = -einsum("bd,bdm->bm", image, residual) / length
        reach = jnp.sqrt(centre**2 - 2 * log_height / (length * weight))
        start = jnp.maximum(centre - reach, low)
        stop = jnp.minimum(centre + reach, high)
        step = jnp.clip(start + jnp.exp(log_place) * (stop - start), low, high)
        return residual + image[..., None] * step[:, None], step

    by_trait = tuple(x.swapaxes(0, 1) for x in (images, *room, *noise.log_uniform))
    return lax.scan(move, residual, by_trait)[1].swapaxes(0, 1)


def shifted(
    censored_cells: CensoredCells,
    owners: list[Int[Array, "B"]],
    root: Float[Array, "P d p"],
    offsets: list[Offsets],
    noise: Noise,
) -> tuple[Float[Array, "P d p"], list[Offsets]]:
    """Move the mean of each loose trait together with all its cells.

    One at a time, they would hold each other back. Together they keep their residuals, so only the
    prior and the bounds have a say, and the prior acts as one row that moves the other way.
    """
    censored = [
        low < high for low, high in zip(censored_cells.low, censored_cells.high, strict=True)
    ]
    down = jnp.full(censored_cells.is_loose.shape, -jnp.inf, root.dtype)
    up = -down
    for i, owner in enumerate(owners):
        down = down.at[owner].max(
            jnp.where(censored[i], censored_cells.low[i] - offsets[i], -jnp.inf).max(2)
        )
        up = up.at[owner].min(
            jnp.where(censored[i], censored_cells.high[i] - offsets[i], jnp.inf).min(2)
        )
    down = jnp.where(censored_cells.is_loose, down, 0)[..., None]
    up = jnp.where(censored_cells.is_loose, up, 0)[..., None]

    images = matmul(censored_cells.axes, root.mT)
    kappa = censored_cells.anchor[:, :1]
    residual = -matmul(root, (censored_cells.anchor / kappa)[..., None])
    shift = moved_within(images, residual, kappa, (down, up), noise)
    root = jnp.asarray(root).at[..., :1].add(-matmul(images.mT, shift))
    return root, [offsets[i] + censored[i] * shift[owner] for i, owner in enumerate(owners)]
