"""Imputations of a class from draws of its parameters, made as they are needed."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._engine import rows_in_cache
from jsetclass.models._likelihood import BATCHES
from jsetclass.models.augmented._one_class import AugmentedDraws, CensoredDraws, OneClass
from jsetclass.models.augmented.imputations._collapsed import CHAINS, CollapsedChains, Schedule
from jsetclass.models.augmented.imputations._rare_nu import MOST_ROWS_FOR_GRID, drawn_nu, nu_grid
from jsetclass.models.conjugate.predictive import Imputations, Observed, Roots, root_of, tiles


def _spread_out(n_draws: int, start: int, stop: int) -> Int[np.ndarray, "count"]:
    """The draw behind each imputation.

    The draws are cut into ``BATCHES`` chunks, which take turns. A chunk is gone through in
    halves, quarters and so on, so that few imputations are as little correlated as they can be.
    """
    turn, chunk = np.divmod(np.arange(start, stop), BATCHES)
    within = sum((turn >> bit & 1) / 2 ** (bit + 1) for bit in range(16))
    return ((chunk + within) * n_draws / BATCHES).astype(int)


class _ObservedRows(NamedTuple):
    rows: Int[np.ndarray, "m"]
    w: np.ndarray
    latent: Int[np.ndarray, "m k"]
    seen: Observed


class _Chunk(NamedTuple):
    root: Float[np.ndarray, "L s s"]
    log_weight: Float[np.ndarray, "L"]
    nu: Float[np.ndarray, "L"] | None
    weight: Float[np.ndarray, "m #L"]
    imputed: Float[np.ndarray, "missing L"]


class Imputer:
    """Draws each row's weight and missing values given the parameters, unless it is conjugate.

    Censored cells keep the values that the chain drew with those parameters. With bounds or
    ``by_row`` it keeps the imputed values, so that rows can be taken out again.

    If one incomplete row makes the draws mix slowly, they only start collapsed chains, and those
    give the imputations.
    """

    def __init__(
        self,
        one: OneClass,
        draws: AugmentedDraws | None,
        rng: np.random.Generator,
        by_row: bool = False,
    ) -> None:
        self.one = one
        self.draws = draws.parameters if draws else None
        self.censored_draws = draws.censored if draws else None
        self.rng = rng
        self.has = one.seen.sum(axis=0) > 0
        columns = np.append(np.ones(one.p - one.d, bool), self.has)
        self.missing = np.pad(~one.seen, ((0, 0), (one.p - one.d, 0)))[:, columns]
        self.w = np.where(self.missing, 0, one.filled[:, columns])
        self.bounds = one.bounds and one.bounds.take(np.s_[:, columns])
        self.changing = np.flatnonzero((self.missing | self._censored).any(axis=1) | bool(one.nu))
        still = np.delete(self.w, self.changing, axis=0)
        self.fixed = one.prior_gram[np.ix_(columns, columns)] + still.T @ still
        self.columns = columns
        self.missing_number = np.cumsum(self.missing).reshape(self.missing.shape) - 1
        self.censored_number = np.cumsum(self._censored).reshape(self.missing.shape) - 1

        self.root = root_of(self.fixed)[None][: int(one.is_conjugate)]
        self.nu = None if one.nu is None else np.empty(0)
        self.log_weight = np.zeros(len(self.root))
        self.weight = np.ones((len(self.w), int(one.nu is None)), np.float32)
        self.imputed = np.empty((self.missing.sum(), 0)) if by_row or self.bounds else None
        self.which = np.empty(0, int)  # each imputation's draw, among those that can serve
        self.schedule = Schedule.of(one)
        self.chains: CollapsedChains | None = None

    @property
    def _censored(self) -> Bool[np.ndarray, "m s"]:
        return self.bounds.cells if self.bounds else np.zeros_like(self.missing)

    @property
    def _cells(self) -> CensoredDraws:
        assert self.censored_draws is not None
        return self.censored_draws

    def with_cells(self, rows: Int[np.ndarray, "m"], which: Int[np.ndarray, "L"]) -> np.ndarray:
        """These rows (m, s), with 0 where missing; or (m, s, L), if any cell is censored."""
        if not self.bounds:
            return self.w[rows]
        w = np.repeat(self.w[rows, :, None], len(which), axis=2)
        cells = self.bounds.take(rows).cells
        w[cells] += self._cells.offsets[0][which, self.censored_number[rows][cells, None]]
        return w

    def imputed_rows(
        self, rows: Int[np.ndarray, "m"], count: int
    ) -> Float[np.ndarray, "m s count"]:
        """These rows as the first imputations have them."""
        w = self.with_cells(rows, self.which[:count])
        w = w if self.bounds else np.repeat(w[..., None], count, axis=2)
        if self.imputed is not None and (latent := self.missing[rows]).any():
            w[latent] = self.imputed[self.missing_number[rows][latent], :count]
        return w

    def collapsed(self, values: Float[np.ndarray, "missing L"]) -> CollapsedChains:
        """Chains that start from these imputed values."""
        missing = self.missing[self.changing]
        w = np.repeat(self.w[self.changing, :, None], values.shape[1], axis=2)
        w[missing] = values
        return CollapsedChains(self.fixed, w, missing, self.one.df - np.sum(~self.has))

    def upto(self, count: int) -> Imputations:
        """At least ``count`` imputations, unless one is exact."""
        one = self.one
        if not one.is_conjugate and count > len(self.root):
            self._extend(len(self.root), count)
        return Imputations(
            origin=one.origin,
            has=self.has,
            root=self.root,
            log_weight=self.log_weight,
            df=one.df,
            nu=self.nu,
            prior_gram=one.prior_gram,
            prior_df=one.prior_df,
        )

    def _extend(self, start: int, stop: int) -> None:
        assert self.draws is not None
        available = len(self._cells.draws) if self.bounds else self.draws.shape[1]
        if self.schedule:
            chunks = [self._from_chains(self.schedule) for _ in range(start, stop, CHAINS)]
            which = np.tile(_spread_out(available, 0, CHAINS), len(chunks))
        else:
            which = _spread_out(available, start, stop)
            step = rows_in_cache(self.fixed.size)
            chunks = [self._impute(which[i : i + step]) for i in range(0, len(which), step)]
        self.which = np.append(self.which, which)
        self.root = np.concatenate([self.root, *(chunk.root for chunk in chunks)])
        self.log_weight = np.concatenate([self.log_weight, *(chunk.log_weight for chunk in chunks)])
        if self.nu is not None:
            self.nu = np.concatenate([self.nu, *(chunk.nu for chunk in chunks)])
            self.weight = np.hstack([self.weight, *(chunk.weight for chunk in chunks)])
        if self.imputed is not None:
            self.imputed = np.hstack([self.imputed, *(chunk.imputed for chunk in chunks)])

    def _from_chains(self, schedule: Schedule) -> _Chunk:
        """One imputation from each chain. A chain stays in one batch, so the errors are honest."""
        assert self.draws is not None
        if self.chains is None:
            first = self._impute(_spread_out(self.draws.shape[1], 0, CHAINS))
            self.chains = self.collapsed(first.imputed)
            self.chains.run(schedule.warmup, self.rng)
        chains = self.chains
        chains.run(schedule.thinning, self.rng)
        root = root_of(np.moveaxis(chains.gram, -1, 0))
        return _Chunk(root, np.zeros(CHAINS), None, self.weight, chains.w[chains.missing])

    def _residual_maps(self, which: Int[np.ndarray, "L"]) -> Roots:
        """The traits that the class has come first in its draws, so their marginal is a corner."""
        draws = self.draws
        assert draws is not None
        s = int(self.has.sum())
        frame = np.eye(self.one.p)
        frame[1:, 0] = draws.whiten[0] @ (self.one.origin - draws.centre[0])
        frame[1:, 1:] = draws.whiten[0]
        return Roots(draws.root[0, which, :s] @ frame[:, self.columns], s)

    def _impute(self, which: Int[np.ndarray, "L"]) -> _Chunk:
        assert self.draws is not None
        count = len(which)
        draw = self._cells.draws[which] if self.bounds else which
        maps = self._residual_maps(draw)
        traits = int(self.has.sum())

        def observe(rows: Int[np.ndarray, "m"], latent: Int[np.ndarray, "m k"]) -> _ObservedRows:
            w = self.with_cells(rows, which)
            return _ObservedRows(rows, w, latent, Observed(maps, w, latent))

        observed: Iterable[_ObservedRows] = (
            observe(self.changing[tile], latent)
            for tile, latent in tiles(self.missing[self.changing], count)
        )
        nu = None if self.draws.nu is None else self.draws.nu[0, draw].astype(float)
        log_weight = np.zeros(count)
        if self.draws.nu is not None and len(self.w) <= MOST_ROWS_FOR_GRID:
            observed = list(observed)
            distances = [(traits - tile.seen.k, tile.seen.distance) for tile in observed]
            nu, log_weight = drawn_nu(nu_grid(self.draws.nu[0]), distances, count, self.rng)

        gram = np.tile(self.fixed, (count, 1, 1))
        weight = np.ones((len(self.w), 1 if nu is None else count), np.float32)
        keeps_values = self.imputed is not None or self.schedule is not None
        values = np.empty((self.missing.sum() if keeps_values else 0, count))
        for tile in observed:
            rows, w, latent, seen = tile.rows, tile.w, tile.latent, tile.seen
            if nu is not None:
                drawn = self.rng.standard_gamma((nu + traits - seen.k) / 2, seen.distance.shape)
                weight[rows] = np.maximum(2 * drawn / (nu + seen.distance), 1e-37)
            own_weight = weight[rows].astype(float)
            if not seen.k and not self.bounds:
                gram += _weighted_grams(w, own_weight)
                continue
            filled = np.moveaxis(w, -1, 0).copy() if self.bounds else np.tile(w, (count, 1, 1))
            if seen.k:
                noise = self.rng.standard_normal((seen.k, len(rows), count))
                imputed = seen.drawn(noise / np.sqrt(own_weight))
                filled[:, np.arange(len(rows)), latent.T] = np.moveaxis(imputed, -1, 0)
                if len(values):
                    values[self.missing_number[rows, latent.T]] = imputed
            gram += filled.mT @ (filled * own_weight.T[..., None])
        return _Chunk(root_of(gram), log_weight, nu, weight, values)


def _weighted_grams(
    w: Float[np.ndarray, "m p"], weight: Float[np.ndarray, "m L"]
) -> Float[np.ndarray, "L p p"]:
    m, p = w.shape
    return (weight.T @ (w[:, :, None] * w[:, None]).reshape(m, -1)).reshape(-1, p, p)
