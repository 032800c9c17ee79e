"""The moves of censored cells. Each is a draw along one trait of a truncated normal."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass.models.data import Bounds


def moved_within(
    images: Iterable[Float[np.ndarray, "_some m"]],
    residual: Float[np.ndarray, "r m"],
    weight: Float[np.ndarray, "m"],
    room: Float[np.ndarray, "2 b m"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "b m"]:
    """How far b cells move, one after another. A unit adds its image to the ``residual``, in place.

    A cell is drawn evenly from where its density is above a random share of the present one (slice
    sampling; Neal 2003). That is exact, and needs no quantile far out in a tail.
    """
    steps, heights = rng.random(room.shape[1:]), rng.standard_exponential(room.shape[1:]) / weight
    for image, low, high, step, height in zip(images, *room, steps, heights, strict=True):
        own = residual[: len(image)]
        length = np.einsum("jm,jm->m", image, image)
        centre = -np.einsum("jm,jm->m", image, own) / length
        reach = np.sqrt(centre**2 + 2 * height / length)
        start = np.maximum(centre - reach, low)
        step[:] = start + step * (np.minimum(centre + reach, high) - start)
        own += image * step
    return steps


class LooseTraits:
    """The traits of which a class has no number, only intervals.

    One at a time, the mean and the cells would hold each other back. Moved together they keep their
    residuals, so only the bounds and the prior have a say, and the prior acts as one row that moves
    the other way.
    """

    def __init__(
        self,
        owner: Int[np.ndarray, "n"],
        is_loose: Bool[np.ndarray, "J p"],
        bounds: Bounds,
        prior_gram: Float[np.ndarray, "J p p"],
    ) -> None:
        count, p = prior_gram.shape[:2]
        rows, columns = np.nonzero(bounds.cells & is_loose[owner])
        self.cells = rows * p + columns
        self.columns, column = np.unique(columns, return_inverse=True)
        self.trait = column * count + owner[rows]
        self.bounds = bounds.take((rows, columns))
        self.kappa = prior_gram[:, 0, 0]
        self.mean = prior_gram[:, 0] / self.kappa[:, None]

    def shift(
        self,
        root: Float[np.ndarray, "J d p"],
        w: Float[np.ndarray, "n p"],
        rng: np.random.Generator,
    ) -> None:
        """Change both in place."""
        values = w.reshape(-1)
        room = np.full((2, len(self.columns) * len(root)), [[-np.inf], [np.inf]])
        np.maximum.at(room[0], self.trait, self.bounds.low - values[self.cells])
        np.minimum.at(room[1], self.trait, self.bounds.high - values[self.cells])
        room[:, np.isinf(room).all(axis=0)] = 0
        images = root[..., self.columns].T
        residual = -np.einsum("jdp,jp->dj", root, self.mean)
        steps = moved_within(images, residual, self.kappa, room.reshape(2, -1, len(root)), rng)
        root[..., 0] -= np.einsum("edj,ej->jd", images, steps)
        values[self.cells] += steps.reshape(-1)[self.trait]
