"""What the normal family needs to know of each class's rows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass._engine import sum_hosts
from jsetclass.models.rows import Rows, with_constant


class Moments(NamedTuple):
    """Each class's row count, and the Gram matrix of its rows w = (1, v - origin).

    The origin lies near the class's mean, so that nothing cancels when the matrix is factored.
    """

    rows: Int[np.ndarray, "N"]
    origin: Float[np.ndarray, "N q+d"]
    gram: Float[np.ndarray, "N p p"]

    def mean(self) -> np.ndarray:
        return self.origin + self.gram[:, 0, 1:] / self.gram[:, 0, :1]

    def scatter(self) -> np.ndarray:
        return (
            self.gram[:, 1:, 1:]
            - self.gram[:, 1:, :1] * self.gram[:, :1, 1:] / self.gram[:, :1, :1]
        )


def class_moments(
    rows: Rows, members: list[np.ndarray], count: np.ndarray, across_hosts: bool
) -> Moments:
    origin = (
        sum_hosts(np.array([rows[own].sum(axis=0) for own in members]), across_hosts)
        / count[:, None]
    )
    grams = [gram_of(rows[own], centre) for own, centre in zip(members, origin, strict=True)]
    return Moments(count, origin, sum_hosts(np.array(grams), across_hosts))


def gram_of(rows: Rows, origin: Float[np.ndarray, "q+d"]) -> Float[np.ndarray, "p p"]:
    """The sum of w w' over the rows, for w = (1, v - origin)."""
    w = with_constant(rows - origin)
    return w.T @ w
