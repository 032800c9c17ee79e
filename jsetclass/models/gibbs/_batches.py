"""The default prior of each batch of folds, from a fit by EM that has seen none of its rows."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass import _engine as engine
from jsetclass._groups import fold_count, stratified_split
from jsetclass._progress import Progress, stage
from jsetclass.models._algebra import whitening
from jsetclass.models.conjugate import (
    EM_BATCHES,
    Distance,
    Prior,
    RoughClasses,
    Surrogate,
    em_batch_count,
    fit_tables_by_em,
    in_standard_units,
)
from jsetclass.models.data import Bounds, Dataset, Rows, Scaling, indices_by, standardise
from jsetclass.models.gibbs._chains import in_parts
from jsetclass.models.gibbs._classes import FAR


def batch_numbers(fit: Surrogate, fold: Int[np.ndarray, "n"]) -> Int[np.ndarray, "n"]:
    """A fold is a batch of its own if a row of it sways the prior, or hangs on it.

    The one would be missed by the others in its batch, and the other would miss them.
    """
    data = fit.data
    count = em_batch_count(data.n)
    if fold_count(data.n, data.groups) <= count:
        return fold
    rough, rows, p = fit.rough(), np.arange(data.n), fit.moments.gram.shape[-1]
    root, pooled = whitening(rough.gram), whitening(rough.gram.sum(axis=0))
    sways = fit.influence(rows, np.broadcast_to(pooled, root.shape)) * data.n / (FAR * p)
    # Twice the slope of the row's left-out log f in the log of the prior's scale, over p.
    hangs = fit.influence(rows, np.linalg.cholesky(rough.prior_gram).mT @ root.mT @ root)
    hangs *= rough.df[data.y] / p / np.maximum(1 - fit.influence(rows, root), 1e-6)
    worst = [np.argsort(-own)[: min(np.sum(own > 1), EM_BATCHES)] for own in (sways, hangs)]
    apart = np.isin(fold, fold[np.concatenate(worst)])
    batch = np.where(apart, count + fold, stratified_split(data.y, data.groups, count, data.order))
    return np.unique(batch, return_inverse=True)[1]


class Batch(NamedTuple):
    """The table without some ``rows``, in units of its own, as EM has fitted it.

    Like any fit, it keeps only the columns that still vary.
    """

    rows: Int[np.ndarray, "m"]
    scaling: Scaling
    rough: RoughClasses

    @property
    def keeps_every_column(self) -> bool:
        return len(self.scaling.kept) == self.scaling.n_covariates + self.scaling.n_traits

    def prior_gram(self, origin: Float[np.ndarray, "N q+d"]) -> Float[np.ndarray, "N p p"]:
        """In the whole table's units, and about these origins. No column may have been dropped."""
        _, centre, spread, *_ = self.scaling
        change = np.tile(np.diag(np.append(1, spread)), (len(origin), 1, 1))
        change[:, 1:, 0] = centre + spread * self.rough.origin - origin
        return change @ self.rough.prior_gram @ change.mT


def in_units(scaling: Scaling, data: Dataset, rows: np.ndarray) -> tuple[Rows, Bounds | None]:
    bounds = data.bounds and data.bounds.take(rows)
    return scaling.apply(data.rows[rows]), scaling.apply_to_bounds(bounds)


def shape_of(scaling: Scaling) -> tuple[int, int]:
    return len(scaling.covariates), len(scaling.traits)


def _together(
    data: Dataset, members: list[np.ndarray], given: Prior | None, heavy: bool
) -> list[Batch]:
    alike = defaultdict(list)
    for rows in members:
        others = np.delete(np.arange(data.n), rows)
        bounds = data.bounds and data.bounds.take(others).if_any()
        scaling = standardise(data.rows[others], data.q, bounds)
        if d := len(scaling.traits):
            values, bounds = in_units(scaling, data, others)
            counts = np.bincount(data.y[others], minlength=data.n_classes)
            table = Dataset(values, data.y[others], d, counts, bounds=bounds, levels=data.levels)
            prior = given and in_standard_units(given, scaling, data.n_classes)
            alike[shape_of(scaling)].append((rows, scaling, table, prior))
    found: list[Batch] = []
    for rows, scalings, tables, priors in (zip(*own, strict=True) for own in alike.values()):
        found += map(Batch, rows, scalings, fit_tables_by_em(tables, priors, heavy))
    return found


def fitted_batches(
    data: Dataset, batch: Int[np.ndarray, "n"], given: Prior | None, heavy: bool, progress: Progress
) -> list[Batch]:
    """A batch without which no trait varies is left out."""
    members = indices_by(batch, int(batch.max()) + 1)
    p = data.rows.shape[1] + 1
    parts = list(in_parts(np.full(len(members), 4 * p * (data.n + data.n_classes * p))))
    advance = stage(progress, "priors of folds", len(parts))
    found: list[Batch] = []
    for some in engine.side_by_side(
        lambda part: _together(data, [members[i] for i in part], given, heavy), parts
    ):
        found += some
        advance(1)
    return found


def distances(
    data: Dataset, batches: list[Batch], points: Rows, c: Int[np.ndarray, "n"]
) -> Distance:
    """Of each row from the rough fit of its class c, without its batch."""
    found = Distance(np.zeros(data.n), np.zeros(data.n), np.ones(data.n))
    for rows, scaling, rough in batches:
        classes = rough.closed_form(len(scaling.traits)).take(np.s_[:, None])
        for tile, at in classes.positions(scaling.apply(points[rows]), c[rows]):
            for field, values in zip(found, at.distance(), strict=True):
                field[rows[tile]] = np.broadcast_to(values, (*tile.shape, 1))[..., 0]
    return found
