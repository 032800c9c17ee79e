"""What the normal family needs to know of each class's rows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass._engine import sum_hosts
from jsetclass.models.data import Rows, Stack


class Moments(NamedTuple):
    """Each class's row count, and the Gram matrix of its rows w = (1, v - origin).

    The origin lies near the class's mean, so that nothing cancels when the matrix is factored.
    A leading axis B holds several tables, such as one for each fold. A class may have no rows.
    """

    rows: Int[np.ndarray, "*B N"]
    origin: Float[np.ndarray, "*#B N q+d"]
    gram: Float[np.ndarray, "*B N p p"]

    def _offset(self) -> Float[np.ndarray, "*B N q+d"]:
        return self.gram[..., 0, 1:] / np.where(self.rows > 0, self.gram[..., 0, 0], 1)[..., None]

    def mean(self) -> Float[np.ndarray, "*B N q+d"]:
        return self.origin + self._offset()

    def within(self) -> Float[np.ndarray, "*B q+d q+d"]:
        """The scatter of rows around their own class's mean."""
        return self.gram[..., 1:, 1:].sum(axis=-3) - self.gram[..., 0, 1:].mT @ self._offset()

    def scatters(self) -> Float[np.ndarray, "*B N q+d q+d"]:
        """The same, class by class."""
        return self.gram[..., 1:, 1:] - self.gram[..., 1:, :1] * self._offset()[..., None, :]

    def overall(self) -> tuple[Float[np.ndarray, "*B q+d"], Float[np.ndarray, "*B q+d q+d"]]:
        """The mean of all rows, and their scatter around it."""
        count = self.rows[..., None]
        means = self.mean()
        centre = (count * means).sum(axis=-2) / np.maximum(count.sum(axis=-2), 1)
        between = means - centre[..., None, :]
        return centre, self.within() + between.mT @ (count * between)

    def of_columns(self, columns: Int[np.ndarray, "kept"]) -> "Moments":
        w = np.append(0, columns + 1)
        return Moments(self.rows, self.origin[..., columns], self.gram[..., w[:, None], w])


def class_moments(
    rows: Rows, members: list[np.ndarray], count: np.ndarray, across_hosts: bool
) -> Moments:
    # Columns first, since NumPy is slow along a short axis.
    by_class = [np.asfortranarray(rows.take(own, axis=0)) for own in members]
    totals = sum_hosts(np.array([own.sum(axis=0) for own in by_class]), across_hosts)
    origin = totals / np.maximum(count[:, None], 1)
    grams = [gram_of(own, centre) for own, centre in zip(by_class, origin, strict=True)]
    return Moments(count, origin, sum_hosts(np.array(grams), across_hosts))


def gram_of(rows: Rows, origin: Float[np.ndarray, "q+d"]) -> Float[np.ndarray, "p p"]:
    """The sum of w w' over the rows, for w = (1, v - origin)."""
    w = np.ones((len(rows), 1 + len(origin)), order="F")
    np.subtract(rows, origin, out=w[:, 1:])
    return w.T @ w


def add_grams(
    total: Float[np.ndarray, "N p p"],
    w: Float[np.ndarray, "n p"],
    weight: Float[np.ndarray, "n"],
    by_class: Iterable[Stack],
) -> Float[np.ndarray, "N p p"]:
    """``total`` plus each class's sum of weight * w w'."""
    total = total.copy()
    for classes, index, real in by_class:
        own = w[index]
        total[classes] += own.mT @ (own * (weight[index] * real)[..., None])
    return total
