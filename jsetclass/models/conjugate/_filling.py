"""EM's E-step: each unknown cell moves to what its class expects, given the rest of its row.

NumPy inverts one small block for all the rows of a kind. A program cannot know the kinds, so it
masks a whole matrix for each row.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass.models import _small_matrices as small
from jsetclass.models._algebra import grams_by_class, of_own_class, squares, sums_by_class
from jsetclass.models.data import (
    Bounds,
    Dataset,
    Padded,
    Sites,
    latent_moments,
    pattern_numbers,
    rank_in_class,
    stacks,
)

ROWS_FOR_NU = 5000
# Padding a matrix to this size costs less than another pass would.
FEW_MISSING = 8


class Filled(NamedTuple):
    """The rows w = (1, v - origin) as EM has them. ``unknown`` counts what is left of intervals."""

    w: Float[Any, "p n"]
    weight: Float[Any, "n"]  # under 1 for a row far out in a heavy tail
    missing_gram: Float[Any, "N p p"]  # the spread that filled values lack
    unknown: Float[Any, "n"]
    nu: Float[Any, "N"]


class _CensoredRows(NamedTuple):
    """Some censored rows. Their ``latent`` traits are their censored and their missing cells."""

    rows: Int[np.ndarray, "m"]
    bounds: Bounds
    latent: Bool[np.ndarray, "m d"]


def _censored_chunks(bounds: Bounds, missing: Bool[np.ndarray, "n d"]) -> list[_CensoredRows]:
    d = missing.shape[1]
    bounds = bounds.take(np.s_[:, -d:])
    latent = missing | bounds.cells
    rows = np.flatnonzero(bounds.cells.any(axis=1))
    parts = np.array_split(rows, len(rows) // engine.rows_at_once(d**2) + 1)
    return [_CensoredRows(part, bounds.take(part), latent[part]) for part in parts]


class _Kinds(NamedTuple):
    """B kinds of incomplete rows. A kind is a class and a pattern of missing values."""

    rows: Int[np.ndarray, "B r"]  # a short line repeats its last row
    sizes: Int[np.ndarray, "B"]
    missing: Padded


def _kinds_of(
    y: Int[np.ndarray, "n"], missing: Bool[np.ndarray, "n d"], rows: Int[np.ndarray, "some"]
) -> list[_Kinds]:
    """Kinds go together if they have about as many rows, and about as many missing values."""
    example, kind = pattern_numbers(np.column_stack([y, np.packbits(missing, axis=1)])[rows])
    masks = missing[rows[example]]
    band = np.ceil(np.log2(masks.sum(axis=1).clip(FEW_MISSING)) / 1.5)[kind]
    return [
        _Kinds(rows[own[stack.rows]], stack.real.sum(axis=1), Padded.of(masks[stack.labels]))
        for own in (np.flatnonzero(band == one) for one in np.unique(band))
        for stack in stacks(kind[own], engine.rows_at_once(missing.shape[1] ** 2))
    ]


class ByKind:
    """NumPy rows, which it fills in place. ``for_nu`` are those that choose nu, and their worth."""

    def __init__(self, data: Dataset, origin: Float[np.ndarray, "N q+d"]) -> None:
        self.d, self.y, bounds = data.d, data.y.astype(int), data.bounds
        self.by_class = list(stacks(self.y))
        censored = bounds.cells.any(axis=1) if bounds else np.False_
        incomplete = np.flatnonzero(data.missing.any(axis=1) & ~censored)
        self.by_kind = _kinds_of(self.y, data.missing, incomplete)
        self.censored = (
            _censored_chunks(bounds.less(origin[self.y]), data.missing) if bounds else []
        )
        self.sites: dict[int, Sites] = {}
        step = data.counts // ROWS_FOR_NU + 1
        some = np.flatnonzero(rank_in_class(self.y) % step[self.y] == 0)
        self.for_nu: tuple[Any, Any] = some, step

    def grams(self, rows: Filled) -> Float[np.ndarray, "N p p"]:
        total = rows.missing_gram.copy()
        for classes, index, real in self.by_class:
            own = rows.w.T[index]
            total[classes] += own.mT @ (own * (rows.weight[index] * real)[..., None])
        return total

    def distances(self, rows: Filled, root: Float[np.ndarray, "N d p"]) -> Float[np.ndarray, "n"]:
        distance = np.empty(len(self.y))
        for classes, index, _ in self.by_class:
            distance[index] = squares(root[classes] @ rows.w.T[index].mT)
        return distance

    def filled(self, rows: Filled, root: Float[np.ndarray, "N d p"]) -> Filled:
        """``root`` takes w to a standard residual."""
        d, p, w = self.d, len(rows.w), rows.w.T
        precision = root.mT @ root[..., -d:]
        rows.missing_gram[:] = 0
        for index, sizes, missing in self.by_kind:
            c = self.y[index[:, 0]]
            traits, both = missing.columns, missing.real_pairs()
            pull = precision[c[:, None], :, traits]
            columns = traits + p - d
            among = np.take_along_axis(pull, columns[:, None], axis=2)
            conditional = np.linalg.inv(np.where(both, among, np.eye(traits.shape[1]))) * both
            w[index[..., None], columns[:, None]] -= w[index] @ pull.mT @ conditional
            cells = (c[:, None, None] * p + columns[:, :, None]) * p + columns[:, None]
            added = sizes[:, None, None] * conditional
            np.add.at(rows.missing_gram.reshape(-1), cells.ravel(), added.ravel())
        # Each round of EM takes the sites of censored rows one round further.
        for number, (index, bounds, latent) in enumerate(self.censored):
            c, weight, sites = self.y[index], rows.weight[index, None, None], self.sites.get(number)
            found = latent_moments(w[index], precision[c] * weight, latent, bounds, sites, rounds=1)
            self.sites[number] = found.sites
            w[index, -d:] = np.where(latent, found.mean, w[index, -d:])
            rows.unknown[index] = np.sum(bounds.cells - found.known, axis=1)
            np.add.at(rows.missing_gram[:, -d:, -d:], c, found.covariance * weight)
        return rows


class ByRow:
    """The same for traced rows."""

    def __init__(self, data: Dataset) -> None:
        self.y, self.n_classes, self.missing = data.y, data.n_classes, jnp.asarray(data.missing.T)
        self.for_nu: tuple[Any, Any] = slice(None), 1

    def grams(self, rows: Filled) -> Float[Array, "N p p"]:
        return rows.missing_gram + grams_by_class(rows.w[1:], self.y, self.n_classes, rows.weight)

    def _of_each_row(self, root: Float[Array, "N d p"]) -> Float[Any, "d p n"]:
        return of_own_class(root.reshape(len(root), -1).T, self.y).reshape(*root.shape[1:], -1)

    def distances(self, rows: Filled, root: Float[Array, "N d p"]) -> Float[Array, "n"]:
        return squares(small.applied(self._of_each_row(root), rows.w))

    def filled(self, rows: Filled, root: Float[Array, "N d p"]) -> Filled:
        d, first = len(self.missing), len(rows.w) - len(self.missing)

        def moved(rows: Filled) -> Filled:
            own = self._of_each_row(root)
            residual = small.applied(own, rows.w)
            _, move, whiten = small.marginal_distance(own[:, -d:], residual, self.missing)
            spread = small.product(whiten.swapaxes(0, 1), whiten) * small.outer(self.missing)
            spread = sums_by_class(spread.reshape(d * d, -1), self.y, self.n_classes)[1]
            gram = jnp.pad(spread.T.reshape(-1, d, d), ((0, 0), (first, 0), (first, 0)))
            return rows._replace(w=rows.w + jnp.pad(move, ((first, 0), (0, 0))), missing_gram=gram)

        return engine.unless_idle(self.missing.any(), moved, rows)
