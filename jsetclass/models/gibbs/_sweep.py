"""One Gibbs sweep over many classes: nu, the weights, the unknown cells, and the parameters.

A class's parameters are a root R (d, p) that takes a row to a standard residual. Row j of R is the
regression of trait j on those before it, and the traits that the class has most often come first.

A trait would mix slowly if it were regressed mostly on its own imputed values: if few rows have it,
or if a row with an entry error lacks it. So where the mass of the rows that reach a trait has
halved, a new *tier* of traits begins, and its regressions use only those rows. This is monotone
data augmentation (Li 1988; Liu 1993).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass.models._algebra import whitening
from jsetclass.models._latent import Latent
from jsetclass.models.data import Bounds, pattern_numbers, stacks, totals_by
from jsetclass.models.gibbs._classes import Classes
from jsetclass.models.gibbs._tails import Tails

# The moves of censored cells. Each is a draw along one trait of a truncated normal.


def moved_within(
    images: Float[np.ndarray, "b r m"],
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
        length = np.einsum("jm,jm->m", image, image)
        centre = -np.einsum("jm,jm->m", image, residual) / length
        reach = np.sqrt(centre**2 + 2 * height / length)
        start = np.maximum(centre - reach, low)
        step[:] = start + step * (np.minimum(centre + reach, high) - start)
        residual += image * step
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


# The parameters wait for so many moves of the censored cells, whose starts may be far out.
SETTLING_MOVES = 10


class _Tiers(NamedTuple):
    """T tiers in all. A row belongs to that of its last trait, and counts in the earlier ones."""

    of_trait: Int[np.ndarray, "J d"]
    of_row: Int[np.ndarray, "n"]
    owner: Int[np.ndarray, "T"]
    rows: Int[np.ndarray, "T"]
    with_next: list[np.ndarray]  # those that are followed by another, from the last ones back

    @classmethod
    def of(cls, classes: Classes) -> "_Tiers":
        count, d, y = len(classes), classes.d, classes.y
        last = d - 1 - np.isnan(classes.w[:, : -d - 1 : -1]).argmin(axis=1)
        reach, mass = (
            np.bincount(y * d + last, own, count * d).reshape(count, d)[:, ::-1].cumsum(1)[:, ::-1]
            for own in (None, classes.mass)
        )
        halvings = np.frexp(mass / mass[:, :1].clip(1) * 0.99)[1] + (reach == 0)
        begins = np.diff(halvings, axis=1, prepend=2) != 0
        of_trait = begins.cumsum().reshape(count, d) - 1
        first, final = of_trait[:, 0], of_trait[:, -1]
        followed = [(final - i)[final - i >= first] for i in range(1, np.max(final - first) + 1)]
        return cls(of_trait, of_trait[y, last], np.nonzero(begins)[0], reach[begins], followed)


class _Lines:
    """Rows in one line for each tier, padded with zeros so that like lines form a rectangle."""

    def __init__(self, rows: Int[np.ndarray, "m"], tier: Int[np.ndarray, "n"]) -> None:
        parts = list(stacks(tier[rows])) if len(rows) else []
        self.rows = np.concatenate([rows[:0], *(rows[own.rows].ravel() for own in parts)])
        self.real = np.concatenate([rows[:0] > 0, *(own.real.ravel() for own in parts)])
        self.places = np.flatnonzero(self.real)[np.argsort(self.rows[self.real])]
        ends = np.cumsum([0, *(own.rows.size for own in parts)])
        self.parts = [(own.labels, slice(*ends[i : i + 2])) for i, own in enumerate(parts)]

    def times(self, w: Float[np.ndarray, "m p"], by_tier: Float[np.ndarray, "T p p"]) -> np.ndarray:
        found = np.empty_like(w)
        for tiers, rows in self.parts:
            shape = (len(tiers), -1, w.shape[1])
            np.matmul(w[rows].reshape(shape), by_tier[tiers], out=found[rows].reshape(shape))
        return found

    def add_grams(
        self, total: Float[np.ndarray, "T p p"], w: Float[np.ndarray, "m p"], weighted: np.ndarray
    ) -> None:
        for tiers, rows in self.parts:
            shape = (len(tiers), -1, w.shape[1])
            total[tiers] += w[rows].reshape(shape).mT @ weighted[rows].reshape(shape)


class _Tile(NamedTuple):
    """Rows with k unknown cells, of which the last b are censored. Indexes are into flat arrays."""

    rows: Int[np.ndarray, "m"]
    cells: Int[np.ndarray, "k m"]
    blocks: Int[np.ndarray, "k k patterns"]  # in the classes' precisions
    pattern: Int[np.ndarray, "m"]
    bounds: Float[np.ndarray, "2 b m"]

    @property
    def n_missing(self) -> int:
        return len(self.cells) - self.bounds.shape[1]


def _tiles(
    owner: Int[np.ndarray, "n"], missing: Bool[np.ndarray, "n p"], bounds: Bounds | None
) -> list[_Tile]:
    p = missing.shape[1]
    censored = bounds.cells if bounds else np.zeros_like(missing)
    kind = (missing | censored).sum(axis=1) * p + censored.sum(axis=1)
    found = []
    for own in np.unique(kind[kind > 0]):
        rows, (k, b) = np.flatnonzero(kind == own), divmod(own, p)
        columns = np.hstack(
            [np.nonzero(x[rows])[1].reshape(len(rows), -1) for x in (missing, censored)]
        )
        example, pattern = pattern_numbers(np.column_stack([owner[rows], columns]))
        alike = columns[example].T
        blocks = (owner[rows[example]] * p + alike[:, None]) * p + alike
        cells = np.ascontiguousarray(rows * p + columns.T)
        ends = [end.take(cells[k - b :]) for end in bounds or (missing, missing)]
        found.append(
            _Tile(rows, cells, np.ascontiguousarray(blocks), pattern, np.array(ends, float))
        )
    return found


class _Conditional(NamedTuple):
    """A tile's unknown cells, the law of a step from there, and each pattern's block."""

    values: Float[np.ndarray, "k m"]
    latent: Latent
    block: Float[np.ndarray, "k k patterns"]


class Imputed(NamedTuple):
    """One imputation of each class."""

    gram: Float[np.ndarray, "J p p"]
    log_weight: Float[np.ndarray, "J"]
    nu: Float[np.ndarray, "J"] | None
    row_weights: Float[np.ndarray, "n"] | None


class Gibbs:
    """A chain for each class. Its state is ``root``, ``nu``, and the unknown cells in ``w``.

    Columns are in each class's ``order``. Only the rows that can change are held; the others are
    summed once.
    """

    def __init__(self, classes: Classes, rng: np.random.Generator) -> None:
        classes = classes.in_order()
        rough, d, p = classes.rough, classes.d, classes.w.shape[1]
        self.rng, self.nu, self.prior_gram = rng, rough.nu, rough.prior_gram
        self.has = classes.seen > 0
        self.tiers = tiers = _Tiers.of(classes)
        prior_powers = rough.prior_df[:, None] - d + 1 + np.arange(d)
        self.powers = prior_powers + tiers.rows[tiers.of_trait]

        values = np.nan_to_num(classes.w)
        self.fixed = np.zeros((len(tiers.owner), p, p))
        self.fixed[tiers.of_trait[:, -1]] = rough.prior_gram
        still = _Lines(np.flatnonzero(~classes.changes), tiers.of_row)
        w = values[still.rows] * still.real[:, None]
        still.add_grams(self.fixed, w, w)

        self.lines = lines = _Lines(np.flatnonzero(classes.changes), tiers.of_row)
        real = lines.real[:, None]
        self.owner, self.w = classes.y[lines.rows], values[lines.rows] * real
        seen = ~np.isnan(classes.w[lines.rows]) & real
        self.traits = seen[:, -d:].sum(axis=1)
        missing = np.pad(classes.unknown[lines.rows] & real, ((0, 0), (p - d, 0))) & ~seen
        bounds = classes.bounds and classes.bounds.take(lines.rows).without(~real)
        self.tiles = _tiles(self.owner, missing, bounds)
        self.loose = self.tails = None
        if bounds and classes.bounds:
            numbers = totals_by(
                ~np.isnan(classes.w) & ~classes.bounds.cells, classes.y, len(classes)
            )
            self.loose = LooseTraits(self.owner, numbers == 0, bounds, rough.prior_gram)
        if rough.nu is not None:
            power = np.sum((prior_powers + np.arange(p - d, p)) * self.has, axis=1)
            self.tails = Tails(self.owner, self.traits, rough.nu, power)

        # The start is further from the rough fit than the posterior is.
        self.is_free = np.tri(d, p, p - d - 1, bool)
        df = (rough.prior_df + classes.sizes)[:, None, None]
        noise = rng.standard_normal((len(classes), d, p)) * np.minimum(2 / df**0.5, 0.3)
        standard = noise * self.is_free + np.exp(noise) * np.eye(d, p, p - d)
        self.root = standard * np.sqrt(df) @ whitening(rough.gram)
        for _ in range(SETTLING_MOVES if bounds else 0):
            self._fill(self._conditionals()[0], np.ones(len(self.w)), moves_censored=True)

    def _conditionals(self) -> tuple[list[_Conditional], Float[np.ndarray, "n"]]:
        """Each tile's, and the rows' squared distances."""
        root = self.root * self.has[..., None]
        precision = root.mT @ root
        pull = self.lines.times(self.w, precision[self.tiers.owner])
        distance = np.einsum("np,np->n", self.w, pull)
        found = []
        for tile in self.tiles:
            block = precision.take(tile.blocks)
            latent = Latent(block, pull.take(tile.cells), pattern=tile.pattern)
            distance[tile.rows] -= latent.explained(tile.n_missing)
            found.append(_Conditional(self.w.take(tile.cells), latent, block))
        return found, np.maximum(distance, 0)

    def _fill(
        self,
        conditionals: list[_Conditional],
        weight: Float[np.ndarray, "n"],
        moves_censored: bool,
    ) -> None:
        """Censored cells move with the missing ones integrated out. Then those are drawn."""
        for tile, (values, latent, block) in zip(self.tiles, conditionals, strict=True):
            first, k, own = tile.n_missing, len(values), weight[tile.rows]
            noise = latent.b.copy()
            noise[:first] = self.rng.standard_normal((first, len(own))) / np.sqrt(own)
            if moves_censored and first < k:
                columns = block[:, first:].take(tile.pattern, axis=2)
                images = np.einsum("ikm,kjm->jim", latent.whiten[first:], columns)
                moved_within(images, noise[first:], own, tile.bounds - values[first:], self.rng)
            values = values + latent.moves(noise)
            if first < k:
                np.clip(values[first:], *tile.bounds, out=values[first:])
            self.w.put(tile.cells, values)

    def _weights(self, nu: Float[np.ndarray, "J"], distance: Float[np.ndarray, "n"]) -> np.ndarray:
        own = nu[self.owner]
        weight = 2 * self.rng.standard_gamma((own + self.traits) / 2) / (own + distance)
        return np.maximum(weight, 1e-37)

    def _grams(self, weight: Float[np.ndarray, "n"] | None) -> Float[np.ndarray, "T p p"]:
        gram = self.fixed.copy()
        self.lines.add_grams(gram, self.w, self.w if weight is None else self.w * weight[:, None])
        for tiers in self.tiers.with_next:
            gram[tiers] += gram[tiers + 1]
        return gram

    def _drawn_root(self, gram: Float[np.ndarray, "T p p"]) -> Float[np.ndarray, "J d p"]:
        """Bartlett's decomposition, with each row whitened by the Gram matrix of its own tier."""
        count, d, p = self.root.shape
        standard = np.zeros((count, d, p))
        standard[:, self.is_free] = self.rng.standard_normal((count, self.is_free.sum()))
        standard[:, np.arange(d), np.arange(p - d, p)] = np.sqrt(self.rng.chisquare(self.powers))
        by_tier = standard[self.tiers.owner] @ whitening(gram)
        return by_tier[self.tiers.of_trait, np.arange(d)]

    def _by_row(self, weight: Float[np.ndarray, "n"] | None) -> np.ndarray | None:
        return None if weight is None else weight.take(self.lines.places).astype(np.float32)

    def sweep(self, with_rare_nu: bool = False) -> Imputed:
        conditionals, distance = self._conditionals()
        found, weight, whole = None, None, self.tiers.of_trait[:, 0]
        precision = np.ones(len(distance))
        if self.tails and self.nu is not None:
            root = self.root * self.has[..., None]
            of_prior = np.einsum("jdp,jdp->j", root @ self.prior_gram, root)
            self.nu, stretch = self.tails.moved(self.nu, distance, of_prior, self.rng)
            stretch = stretch[self.owner]
            distance *= stretch
            if with_rare_nu:
                nu, log_weight = self.tails.with_rare_values(self.nu, distance, self.rng)
                weight = self._weights(nu, distance)
                self._fill(conditionals, weight * stretch, moves_censored=False)
                found = Imputed(self._grams(weight)[whole], log_weight, nu, self._by_row(weight))
            weight = self._weights(self.nu, distance)
            precision = weight * stretch
        self._fill(conditionals, precision, moves_censored=True)
        gram = self._grams(weight)
        self.root = self._drawn_root(gram)
        if self.loose and len(self.loose.cells):
            self.loose.shift(self.root, self.w, self.rng)
        return found or Imputed(gram[whole], np.zeros(len(whole)), self.nu, self._by_row(weight))
