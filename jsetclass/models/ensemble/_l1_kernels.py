"""Class densities made of heavy-tailed kernels in the L1 distance, along the traits' axes."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jsetclass._arrays import Array, namespace
from jsetclass.models.data import Rows
from jsetclass.models.ensemble._centres import Centres, log_sums, over_pairs
from jsetclass.models.ensemble._view import split

EXTRA_POWER = 5
# With under this share of their cells, rows are quicker in NumPy than in a compiled pass over all.
SPARSE = 0.25


class L1Kernels(NamedTuple):
    """Each centre adds (k + |r / width|_1)^-(k + 5) / prod(width), over a row's k traits.

    r is the difference between the residuals of the row and of the centre from the ``trend``. The
    classes share its slopes.
    """

    trend: Float[np.ndarray, "N 1+q d"]
    width: Float[np.ndarray, "N d"]
    centres: Centres

    def log_f(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        """Up to a constant of the row's."""
        given, traits, seen = split(rows, self.width.shape[1])
        points, c, padding = self.centres.in_use()
        by_trait = (np.moveaxis(points + self.trend[c, :1], 2, 0), 1 / self.width[c].T, padding)
        # NumPy skips the traits that a whole tile lacks, so like rows go together.
        order = np.lexsort(np.packbits(seen, axis=1).T)
        by_row = ((traits - given[:, 1:] @ self.trend[0, 1:])[order], seen[order])
        tiles, shared = ([x.astype(np.float32, "C") for x in own] for own in (by_row, by_trait))
        is_sparse = seen.sum() < SPARSE * seen.size
        found = over_pairs(_of_tile, tiles, shared, padding.size, is_sparse)[np.argsort(order)]
        return self.centres.log_means(found) - seen @ np.log(self.width).T


def _of_tile(tile: Any, shared: Any) -> Float[Array, "T G"]:
    (residual, seen), (points, scale, padding) = tile, shared
    k = seen.sum(axis=1)
    base = padding[..., None] + namespace(k).maximum(k, 1)
    residual, seen = residual.T.copy(), seen.T.copy()
    for j in np.flatnonzero(seen.any(axis=1)) if namespace(k) is np else range(len(points)):
        term = abs(residual[j] - points[j, ..., None])
        term *= scale[j, :, None, None] * seen[j]
        base += term
    return log_sums(base, k + EXTRA_POWER)
