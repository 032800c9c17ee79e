"""A rough fit by EM, for data with missing values, censoring or heavy tails.

It follows Dempster, Laird & Rubin (1977), and for the Student-t Lange, Little & Taylor (1989). It
supplies the default prior and the samplers' start, for one table or for several, traced or not. The
model's own predictive density never uses its filled-in rows.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array, is_traced, namespace
from jsetclass.models._algebra import (
    by_own_class,
    grams_by_class,
    of_own_class,
    product,
    squares,
    sums_by_class,
    whitening,
)
from jsetclass.models._latent import Latent
from jsetclass.models._small_matrices import batch_first, batch_last
from jsetclass.models._student_t import log_fall, log_peak
from jsetclass.models.conjugate._empirical_bayes import Recipe, estimated_priors, recipe_for
from jsetclass.models.conjugate._fit import RoughClasses
from jsetclass.models.conjugate._niw import Moments, Prior, stacked
from jsetclass.models.data import (
    Bounds,
    Dataset,
    Padded,
    Sites,
    joined_bounds,
    kinds_of_rows,
    latent_moments,
    rank_in_class,
)

# EM's E-step: each unknown cell moves to what its class expects, given the rest of its row.
# One small block is inverted for all the rows of a kind. A program cannot know the kinds, so there
# each row is one.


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
    if is_traced(y, missing):
        every = np.broadcast_to(np.arange(missing.shape[1]), missing.shape)
        return [_Kinds(np.arange(len(y))[:, None], np.ones(len(y), int), Padded(every, missing))]
    rows = np.flatnonzero(missing.any(axis=1) & ~censored)
    most_rows = engine.rows_at_once(missing.shape[1] ** 2)
    return [
        _Kinds(rows[own], real.sum(axis=1), Padded.of(missing[rows[own[:, 0]]]))
        for _, own, real in kinds_of_rows(y[rows], missing[rows], most_rows)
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
        c = self.y[index[:, 0], None]
        pull = product(precision[c, traits], rows.w.T[index].mT).swapaxes(0, 1)
        block = precision[c[..., None], traits[..., None], traits[:, None] + p - d]
        latent = Latent(batch_last(block)[..., None], pull, real.T[..., None])
        # It puts each of a kind's missing cells in its own column.
        place = (traits[..., None] + p - d == np.arange(p)).astype(pull.dtype)
        w = engine.add_at(rows.w.T, index, product(latent.moves().transpose(1, 2, 0), place))
        spread = product(batch_first(latent.covariance()[..., 0]), place)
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


EM_ROUNDS = 20
ROWS_FOR_NU = 5000
NU_GRID = np.geomspace(0.7, 100, 24)
# nu ~ Gamma(shape, rate): mean 20, with room for very heavy tails.
NU_SHAPE, NU_RATE = 2.0, 0.1


class EMFit(NamedTuple):
    """The ``prior`` has an axis for the tables, and the ``moments`` are those of the ``rows``."""

    classes: RoughClasses
    prior: Prior
    moments: Moments
    rows: Filled

    def filled_rows(self, y: Int[Array, "n"]) -> Float[Any, "n q+d"]:
        return self.rows.w[1:].T + self.moments.origin[y]


def _medians(data: Dataset, tables: int) -> Float[Any, "B N q+d"]:
    """Where a class lacks a column, it gets the mean of the other classes' medians."""
    xp, x = namespace(data.rows, data.y), data.rows.T
    seen = sums_by_class(1.0 * ~xp.isnan(x), data.y, data.n_classes)[1].astype(int)
    start = data.n - data.counts.sum() + xp.cumsum(data.counts) - data.counts
    order = xp.lexsort((x, xp.broadcast_to(data.y, x.shape)))
    middle = (
        xp.take_along_axis(order, (start + at).clip(0, data.n - 1), 1)
        for at in ((seen - 1) // 2, seen // 2)
    )
    medians = xp.where(seen > 0, sum(xp.take_along_axis(x, at, 1) for at in middle) / 2, 0)
    medians, has = (own.T.reshape(tables, -1, len(x)) for own in (medians, seen > 0))
    return xp.where(has, medians, (medians.sum(axis=1) / has.sum(axis=1).clip(1))[:, None])


def _start(data: Dataset, origin: Float[Array, "B N q+d"]) -> Filled:
    """A missing value is at its class's origin, with its table's variance around those."""
    xp, (tables, _, width), d = namespace(origin), origin.shape, data.d
    z = data.rows - of_own_class(origin.reshape(-1, width).T, data.y).T
    w = xp.pad(xp.where(xp.isnan(z), 0, z), ((0, 0), (1, 0)), constant_values=1).T
    squares, lacking = (
        sums_by_class(x, data.y, data.n_classes)[1].reshape(d, tables, -1)
        for x in (w[-d:] ** 2, 1.0 * data.missing.T)
    )
    seen = (data.counts.reshape(tables, -1) - lacking).sum(axis=2)
    unsure = (lacking * (squares.sum(axis=2) / seen.clip(1))[..., None]).reshape(d, -1)
    if data.bounds:
        # Starts can be alike within each class, so an interval begins with its own spread.
        sd = (data.bounds.high - data.bounds.low)[:, -d:].T / np.sqrt(12)
        unsure += sums_by_class(np.nan_to_num(np.minimum(sd, 1) ** 2), data.y, data.n_classes)[1]
    gram = xp.pad(unsure, ((1 + width - d, 0), (0, 0))).T[..., None] * np.eye(1 + width, dtype=bool)
    ones = xp.ones(data.n, w.dtype)
    return Filled(w, ones, gram.copy(), 0 * ones, xp.full(data.n_classes, np.inf, w.dtype))


def _rows_for_nu(data: Dataset) -> tuple[Any, Any]:
    """Some of a large class's, if they can be picked; and how many each of those stands for."""
    if is_traced(data.y):
        return slice(None), 1
    step = data.counts // ROWS_FOR_NU + 1
    return np.flatnonzero(rank_in_class(data.y) % step[data.y] == 0), step


def _weighed(rows: Filled, distance: Array, k: Int[Array, "n"], y: Array, for_nu: Any) -> Filled:
    """Take each class's nu at the mode of its log, and give each row of k traits its weight."""
    xp, (some, worth) = namespace(rows), for_nu
    # A copy, since JAX remembers a constant's type by its identity, even if 64 bits are switched.
    nu, traits = xp.asarray(NU_GRID.copy())[:, None], np.arange(len(rows.w))
    constant = log_peak(nu, xp.asarray(traits)) - traits / 2 * xp.log(nu)
    distance = distance + rows.unknown / rows.weight
    terms = of_own_class(constant, k[some]) - log_fall(
        distance[some] / nu, nu, k[some], roughly=True
    )
    log_p = worth * sums_by_class(terms, y[some], len(rows.nu))[1]
    best = engine.take(nu[:, 0], (log_p + NU_SHAPE * xp.log(nu) - NU_RATE * nu).argmax(axis=0))
    own = of_own_class(best[None], y)[0]
    return rows._replace(weight=(own + k) / (own + distance), nu=best)


def fit_by_em(
    data: Dataset,
    heavy: bool,
    recipe: Recipe,
    rounds: int = EM_ROUNDS,
    tables: int = 1,
    kept: Bool[Array, "d"] | None = None,
) -> EMFit:
    """``heavy`` is for the Student-t. The prior is estimated anew in each round.

    The classes may be those of several ``tables``, one after another. Each then has its own prior.
    Traced rows may have the class -1, which leaves them out, and zeros in traits that are not
    ``kept``.
    """
    xp, by_table = namespace(data.rows, data.y), _medians(data, tables)
    origin, counts = by_table.reshape(data.n_classes, -1), data.counts.reshape(tables, -1)
    filler, for_nu = Filler(data, origin), _rows_for_nu(data)
    k = (data.d if kept is None else kept.sum()) - data.missing.sum(axis=1)

    def fitted(rows: Filled) -> EMFit:
        gram = rows.missing_gram + grams_by_class(rows.w[1:], data.y, data.n_classes, rows.weight)
        moments = Moments(counts, by_table, gram.reshape(*counts.shape, *gram.shape[1:]))
        prior = estimated_priors(recipe, moments, data.q, xp.ones_like(by_table[:, 0]), kept)
        classes = RoughClasses.of(moments, prior, None, kept)
        classes = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), classes)
        classes = classes._replace(nu=rows.nu if heavy else None)
        return EMFit(classes, prior, Moments(data.counts, origin, gram), rows)

    def next_round(rows: Filled, _: Any) -> tuple[Filled, None]:
        classes = fitted(rows).classes
        root = whitening(classes.gram)[:, -data.d :] * xp.sqrt(classes.df)[:, None, None]
        rows = filler.filled(rows, root)
        if heavy:
            rows = _weighed(rows, squares(by_own_class(root, rows.w, data.y)), k, data.y, for_nu)
        return rows, None

    return fitted(engine.scan(next_round, _start(data, by_table), rounds)[0])


def fit_tables_by_em(
    tables: Sequence[Dataset], given: Sequence[Prior | None], heavy: bool
) -> list[RoughClasses]:
    """Each table's classes. The tables have equally many columns and classes."""
    first, count = tables[0], tables[0].n_classes
    data = Dataset(
        rows=np.concatenate([own.rows for own in tables]),
        y=np.concatenate([own.y.astype(int) + i * count for i, own in enumerate(tables)]),
        d=first.d,
        counts=np.concatenate([own.counts for own in tables]),
        bounds=joined_bounds([(own.rows, own.bounds) for own in tables]),
    )
    recipe = recipe_for(given[0] and stacked(given), first.levels)
    em = fit_by_em(data, heavy, recipe, tables=len(tables))
    by_table = np.arange(data.n_classes).reshape(-1, count)
    return [em.classes.take(own) for own in by_table]
