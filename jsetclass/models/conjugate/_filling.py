"""EM's E-step: each unknown cell moves to what its class expects, given the rest of its row.

One small block is inverted for all the rows of a kind. A program cannot know the kinds, so there
each row is one.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array, is_traced
from jsetclass.models._algebra import among, outer, product, whitening
from jsetclass.models.data import (
    Bounds,
    Dataset,
    Padded,
    Sites,
    latent_moments,
    pattern_numbers,
    stacks,
)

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
    parts = [rows[cut] for cut in engine.chunks(len(rows), engine.rows_at_once(d**2))]
    return [_CensoredRows(part, bounds.take(part), latent[part]) for part in parts]


class _Kinds(NamedTuple):
    """B kinds of incomplete rows. A kind is a class and a pattern of missing values."""

    rows: Int[np.ndarray, "B r"]  # a short line repeats its last row
    sizes: Int[np.ndarray, "B"]
    missing: Padded


def _kinds_of(y: Int[Any, "n"], missing: Bool[Any, "n d"], censored: Any) -> list[_Kinds]:
    """Kinds go together if they have about as many rows, and about as many missing values."""
    if is_traced(y, missing):
        every = np.broadcast_to(np.arange(missing.shape[1]), missing.shape)
        return [_Kinds(np.arange(len(y))[:, None], np.ones(len(y), int), Padded(every, missing))]
    rows = np.flatnonzero(missing.any(axis=1) & ~censored)
    example, kind = pattern_numbers(np.column_stack([y, np.packbits(missing, axis=1)])[rows])
    masks = missing[rows[example]]
    band = np.ceil(np.log2(masks.sum(axis=1).clip(FEW_MISSING)) / 1.5)[kind]
    return [
        _Kinds(rows[own[stack.rows]], stack.real.sum(axis=1), Padded.of(masks[stack.labels]))
        for own in (np.flatnonzero(band == one) for one in np.unique(band))
        for stack in stacks(kind[own], engine.rows_at_once(missing.shape[1] ** 2))
    ]


class Filler:
    """A table's unknown cells. It fills NumPy rows in place. Only those can be censored."""

    def __init__(self, data: Dataset, origin: Float[Any, "N q+d"]) -> None:
        self.d, self.y, bounds = data.d, data.y.astype(int), data.bounds
        self.has_missing = data.missing.any()
        censored = bounds.cells.any(axis=1) if bounds else np.False_
        self.by_kind = _kinds_of(self.y, data.missing, censored)
        self.censored = (
            _censored_chunks(bounds.less(origin[self.y]), data.missing) if bounds else []
        )
        self.sites: dict[int, Sites] = {}

    def _with_kinds(self, precision: Float[Array, "N d p"], kinds: _Kinds, rows: Filled) -> Filled:
        (index, sizes, (traits, real)), (n_classes, d, p) = kinds, precision.shape
        c, pairs = self.y[index[:, 0], None], outer(real)
        pull = precision[c, traits]
        block = precision[c[..., None], traits[..., None], traits[:, None] + p - d]
        whiten = whitening(among(real, block))
        place = (traits[..., None] + p - d == np.arange(p)).astype(pull.dtype)
        # The covariance of a kind's missing cells, with each in its own column.
        spread = product(product(whiten.mT, whiten) * pairs, place)
        w = engine.add_at(rows.w.T, index, -product(product(rows.w.T[index], pull.mT), spread))
        added = (spread * sizes[:, None, None]).reshape(-1, p)
        added = engine.segment_sum(added, (c * p + traits + p - d).ravel(), n_classes * p)
        return rows._replace(w=w.T, missing_gram=rows.missing_gram + added.reshape(-1, p, p))

    def filled(self, rows: Filled, root: Float[Array, "N d p"]) -> Filled:
        """``root`` takes w to a standard residual."""
        d, rows = self.d, rows._replace(missing_gram=0 * rows.missing_gram)
        precision = product(root[..., -d:].mT, root)
        for kinds in self.by_kind:
            step = partial(self._with_kinds, precision, kinds)
            rows = engine.unless_idle(self.has_missing, step, rows)
        # Each round of EM takes the sites of censored rows one round further.
        for number, (index, bounds, latent) in enumerate(self.censored):
            c, weight, sites = self.y[index], rows.weight[index, None, None], self.sites.get(number)
            w, own = rows.w.T, precision[c].mT * weight
            found = latent_moments(w[index], own, latent, bounds, sites, rounds=1)
            self.sites[number] = found.sites
            w[index, -d:] = np.where(latent, found.mean, w[index, -d:])
            rows.unknown[index] = np.sum(bounds.cells - found.known, axis=1)
            np.add.at(rows.missing_gram[:, -d:, -d:], c, found.covariance * weight)
        return rows
