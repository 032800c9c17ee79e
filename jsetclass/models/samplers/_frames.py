"""The coordinates that a class is sampled in, where its rows have unit scale."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jsetclass.models.montecarlo import EllipticalDraws, frame_of
from jsetclass.models.prior import OneClass


class ClassFrame(NamedTuple):
    """z = whiten @ (v - centre). It is triangular with the traits in the class's ``order``."""

    centre: Float[np.ndarray, "q+d"]
    whiten: Float[np.ndarray, "q+d q+d"]
    df: float
    matrix: Float[np.ndarray, "p p"]  # takes w to (1, z)


def class_frame(one: OneClass) -> ClassFrame:
    first = one.p - one.d
    order = np.append(np.arange(first), first + one.order)
    offset, whiten = frame_of(one.rough_gram()[np.ix_(order, order)], np.asarray(one.df))
    restore = np.argsort(order[1:])
    offset = offset[restore]
    whiten = whiten[:, restore]
    matrix = np.eye(one.p)
    matrix[1:, 0] = -whiten @ offset
    matrix[1:, 1:] = whiten
    return ClassFrame(one.origin + offset, whiten, one.df, matrix)


def draws_in(
    frames: list[ClassFrame],
    root: Float[np.ndarray, "N L d p"],
    nu: Float[np.ndarray, "N L"] | None,
) -> EllipticalDraws:
    d = root.shape[2]
    centre, whiten, df, _ = map(np.stack, zip(*frames, strict=True))
    log_det = np.log(np.einsum("...ii->...i", root[..., -d:])).sum(axis=-1, dtype=float)
    log_det += np.linalg.slogdet(whiten[:, -d:, -d:])[1][:, None]
    return EllipticalDraws(centre, whiten, df, root, log_det.astype(root.dtype), nu)
