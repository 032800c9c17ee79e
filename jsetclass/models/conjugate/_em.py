"""A rough fit by EM, for data with missing values, censoring or heavy tails.

It follows Dempster, Laird & Rubin (1977), and for the Student-t Lange, Little & Taylor (1989). It
supplies the default prior and the samplers' start, for one table or for several at once. The
model's own predictive density never uses its filled-in rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jsetclass._engine import rows_at_once
from jsetclass.models.conjugate._algebra import whitening
from jsetclass.models.conjugate._empirical_bayes import (
    Recipe,
    estimated_priors,
    recipe_for,
)
from jsetclass.models.conjugate._niw import Moments, Prior, add_grams, prior_gram, stacked
from jsetclass.models.conjugate._update import RoughClasses
from jsetclass.models.data import (
    Bounds,
    Dataset,
    Padded,
    Rows,
    Sites,
    joined_bounds,
    latent_moments,
    pattern_numbers,
    stacks,
    totals_by,
    with_constant,
)

EM_ROUNDS = 20
ROWS_FOR_NU = 5000
# Padding a matrix to this size costs less than another pass would.
FEW_MISSING = 8
NU_GRID = np.geomspace(0.7, 100, 24)
# nu ~ Gamma(shape, rate): mean 20, with room for very heavy tails.
NU_SHAPE, NU_RATE = 2.0, 0.1


class EMFit(NamedTuple):
    classes: RoughClasses
    moments: Moments  # of the filled and weighed rows
    # w = (1, v - origin), with missing values at their expected values.
    filled: Float[np.ndarray, "n p"]
    weight: Float[np.ndarray, "n"]  # under 1 for a row far out in a heavy tail
    missing_gram: Float[np.ndarray, "N p p"]  # the spread that filled values lack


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
    parts = np.array_split(rows, len(rows) // rows_at_once(d**2) + 1)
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
        for stack in stacks(kind[own], rows_at_once(missing.shape[1] ** 2))
    ]


class _EMState:
    """The rows as EM fills and weighs them. Classes of like size are worked on together."""

    def __init__(self, data: Dataset, origin: Float[np.ndarray, "N q+d"], tables: int) -> None:
        rows, members, d, bounds = data.rows, data.members, data.d, data.bounds
        self.d = d
        self.y = data.y.astype(int)
        self.w = with_constant(np.nan_to_num(rows - origin[self.y]))
        self.weight = np.ones(len(rows))
        self.nu = np.full(len(members), np.inf)
        missing = data.missing
        self.traits = d - missing.sum(axis=1)
        self.by_class = list(stacks(self.y))

        self.unknown = np.zeros(len(rows))
        self.censored_chunks = (
            [] if bounds is None else _censored_chunks(bounds.less(origin[self.y]), missing)
        )
        self.sites: dict[int, Sites] = {}

        censored = bounds.cells.any(axis=1) if bounds else np.False_
        self.by_kind = _kinds_of(self.y, missing, np.flatnonzero((self.traits < d) & ~censored))

        p = self.w.shape[1]
        table = self.y // (len(members) // tables)
        squares, count = (totals_by(x, table, tables) for x in (self.w[:, -d:] ** 2, ~missing))
        unsure = missing * (squares / count)[table]
        if bounds:
            # Starts can be alike within each class, so an interval begins with its own spread.
            width = (bounds.high - bounds.low)[:, -d:]
            unsure += np.nan_to_num(np.minimum(width / np.sqrt(12), 1) ** 2)
        by_class = totals_by(unsure, self.y, len(members))
        self.missing_gram = np.zeros((len(members), p, p))
        self.missing_gram[:, -d:, -d:] = by_class[..., None] * np.eye(d)

    def grams(self) -> Float[np.ndarray, "N p p"]:
        return add_grams(self.missing_gram, self.w, self.weight, self.by_class)

    def fill(self, root: Float[np.ndarray, "N d p"]) -> None:
        """Move each missing value to its expectation. ``root`` takes w to a standard residual."""
        d = self.d
        precision = root.mT @ root[..., -d:]
        self.missing_gram[:] = 0
        p = self.w.shape[1]
        for index, sizes, missing in self.by_kind:
            c = self.y[index[:, 0]]
            traits, both = missing.columns, missing.real_pairs()
            pull = precision[c[:, None], :, traits]
            columns = traits + p - d
            among = np.take_along_axis(pull, columns[:, None], axis=2)
            conditional = np.linalg.inv(np.where(both, among, np.eye(traits.shape[1]))) * both
            self.w[index[..., None], columns[:, None]] -= self.w[index] @ pull.mT @ conditional
            cells = (c[:, None, None] * p + columns[:, :, None]) * p + columns[:, None]
            added = sizes[:, None, None] * conditional
            np.add.at(self.missing_gram.reshape(-1), cells.ravel(), added.ravel())
        for number, chunk in enumerate(self.censored_chunks):
            self._fill_censored(number, chunk, precision)

    def _fill_censored(
        self, number: int, chunk: _CensoredRows, precision: Float[np.ndarray, "N p d"]
    ) -> None:
        """Each round of EM takes the rows' sites one round further."""
        d = self.d
        c = self.y[chunk.rows]
        weight = self.weight[chunk.rows, None, None]
        w = self.w[chunk.rows]
        sites = self.sites.get(number)
        found = latent_moments(
            w, precision[c] * weight, chunk.latent, chunk.bounds, sites, rounds=1
        )
        self.sites[number] = found.sites
        self.w[chunk.rows, -d:] = np.where(chunk.latent, found.mean, w[:, -d:])
        self.unknown[chunk.rows] = np.sum(chunk.bounds.cells - found.known, axis=1)
        np.add.at(self.missing_gram[:, -d:, -d:], c, found.covariance * weight)

    def weigh(self, root: Float[np.ndarray, "N d p"]) -> None:
        """Take each class's nu at the mode of its log, and give each row its expected weight."""
        nu = NU_GRID[:, None]
        k = np.arange(self.d + 1)
        constant = special.gammaln((nu + k) / 2) - special.gammaln(nu / 2) - k / 2 * np.log(nu)
        log_p = np.tile(NU_SHAPE * np.log(nu) - NU_RATE * nu, len(self.nu))
        distance = np.empty(len(self.w))
        for classes, index, real in self.by_class:
            distance[index] = np.sum((self.w[index] @ root[classes].mT) ** 2, axis=-1)
            distance[index] += self.unknown[index] / self.weight[index]
            step = index.shape[1] // ROWS_FOR_NU + 1
            some = index[:, ::step]
            terms = constant[:, self.traits[some]]
            terms -= (
                (nu[..., None] + self.traits[some]) / 2 * np.log1p(distance[some] / nu[..., None])
            )
            log_p[:, classes] += step * np.sum(terms * real[:, ::step], axis=-1)
        self.nu = NU_GRID[log_p.argmax(axis=0)]
        self.weight = (self.nu[self.y] + self.traits) / (self.nu[self.y] + distance)


def _medians(rows: Rows, members: list[np.ndarray], tables: int) -> Float[np.ndarray, "B N q+d"]:
    """Where a class lacks a column, it gets the mean of the other classes' medians."""
    medians = np.full((len(members), rows.shape[1]), np.nan)
    columns = np.arange(rows.shape[1])
    for c, own in enumerate(members):
        if len(own):
            ranked = np.sort(rows[own], axis=0)
            count = np.sum(~np.isnan(ranked), axis=0)
            medians[c] = (ranked[(count - 1) // 2, columns] + ranked[count // 2, columns]) / 2
    by_table = medians.reshape(tables, -1, len(columns))
    return np.where(np.isnan(by_table), np.nanmean(by_table, axis=1, keepdims=True), by_table)


def fit_by_em(
    data: Dataset, heavy: bool, recipe: Recipe, rounds: int = EM_ROUNDS, tables: int = 1
) -> EMFit:
    """``heavy`` is for the Student-t. The prior is estimated anew in each round.

    The classes may be those of several ``tables``, one after another. Each then has its own prior.
    """
    by_table = _medians(data.rows, data.members, tables)
    origin, counts = np.concatenate(by_table), data.counts.reshape(tables, -1)
    state = _EMState(data, origin, tables)
    for done in range(rounds + 1):
        gram = state.grams()
        moments = Moments(counts, by_table, gram.reshape(*counts.shape, *gram.shape[1:]))
        prior = estimated_priors(recipe, moments, data.q, np.ones_like(by_table[:, 0]))
        of_prior = np.concatenate(prior_gram(prior, by_table))
        prior_df = np.broadcast_to(prior.df, counts.shape).ravel()
        df = prior_df + data.counts
        if done < rounds:
            root = whitening(gram + of_prior)[:, -data.d :]
            root *= np.sqrt(df)[:, None, None]
            state.fill(root)
            if heavy:
                state.weigh(root)
    nu = state.nu if heavy else None
    classes = RoughClasses(origin, of_prior, prior_df, gram + of_prior, df, nu)
    whole = Moments(data.counts, origin, gram)
    return EMFit(classes, whole, state.w, state.weight, state.missing_gram)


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
