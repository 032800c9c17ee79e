"""Completions of a class from draws of its parameters, made as they are needed."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jsetclass.models.completions._completions import Completions, root_of
from jsetclass.models.completions._gaps import TILE, Observed, Roots, tiles
from jsetclass.models.completions._rare_nu import MOST_ROWS, drawn_nu, nu_grid
from jsetclass.models.predictive import BATCHES, Draws, EllipticalDraws
from jsetclass.models.prior import OneClass


def _spread_out(n_draws: int, start: int, stop: int) -> Int[np.ndarray, "count"]:
    """The draw behind each completion.

    The draws are cut into ``BATCHES`` stretches, which take turns. A stretch is gone through in
    halves, quarters and so on, so that few completions are as little correlated as they can be.
    """
    turn, stretch = np.divmod(np.arange(start, stop), BATCHES)
    within = sum((turn >> bit & 1) / 2 ** (bit + 1) for bit in range(16))
    return ((stretch + within) * n_draws / BATCHES).astype(int)


class _Part(NamedTuple):
    root: Float[np.ndarray, "L s s"]
    log_weight: Float[np.ndarray, "L"]
    nu: Float[np.ndarray, "L"] | None
    weight: Float[np.ndarray, "m #L"]
    gap_values: Float[np.ndarray, "gaps L"]


class Completer:
    """Draws each row's weight and gaps given the parameters. A conjugate class needs none.

    With ``by_row`` it keeps the gaps' values, so that a group of rows can be taken out again.
    """

    def __init__(
        self,
        one: OneClass,
        draws: Draws | None,
        rng: np.random.Generator,
        by_row: bool = False,
    ) -> None:
        assert draws is None or isinstance(draws, EllipticalDraws)
        self.one = one
        self.draws = draws
        self.rng = rng
        self.has = one.seen.sum(axis=0) > 0
        columns = np.append(np.ones(one.p - one.d, bool), self.has)
        self.missing = np.pad(~one.seen, ((0, 0), (one.p - one.d, 0)))[:, columns]
        self.w = np.where(self.missing, 0, one.filled[:, columns])
        self.changing = np.flatnonzero(self.missing.any(axis=1) | (one.nu is not None))
        still = np.delete(self.w, self.changing, axis=0)
        self.fixed = one.prior_gram[np.ix_(columns, columns)] + still.T @ still
        self.columns = columns
        self.gap_number = np.cumsum(self.missing).reshape(self.missing.shape) - 1

        self.root = root_of(self.fixed)[None][: int(one.is_conjugate)]
        self.nu = None if one.nu is None else np.empty(0)
        self.log_weight = np.zeros(len(self.root))
        self.weight = np.ones((len(self.w), int(one.nu is None)), np.float32)
        self.gap_values = np.empty((self.missing.sum(), 0)) if by_row else None

    def upto(self, count: int) -> Completions:
        """At least ``count`` completions, unless one is exact."""
        one = self.one
        if not one.is_conjugate and count > len(self.root):
            self._extend(len(self.root), count)
        return Completions(
            one.origin,
            self.has,
            self.root,
            self.log_weight,
            one.df,
            self.nu,
            one.prior_gram,
            one.prior_df,
        )

    def _extend(self, start: int, stop: int) -> None:
        assert self.draws is not None
        which = _spread_out(self.draws.shape[1], start, stop)
        step = max(TILE // self.fixed.size, 1)
        parts = [self._complete(which[i : i + step]) for i in range(0, len(which), step)]
        roots, log_weights, nus, weights, values = zip(*parts, strict=True)
        self.root = np.concatenate([self.root, *roots])
        self.log_weight = np.concatenate([self.log_weight, *log_weights])
        if self.nu is not None:
            self.nu = np.concatenate([self.nu, *nus])
            self.weight = np.hstack([self.weight, *weights])
        if self.gap_values is not None:
            self.gap_values = np.hstack([self.gap_values, *values])

    def _residual_maps(self, which: Int[np.ndarray, "L"]) -> Roots:
        """The traits that the class has come first in its draws, so their marginal is a corner."""
        draws = self.draws
        assert draws is not None
        s = int(self.has.sum())
        frame = np.eye(self.one.p)
        frame[1:, 0] = draws.whiten[0] @ (self.one.origin - draws.centre[0])
        frame[1:, 1:] = draws.whiten[0]
        return Roots(draws.root[0, which, :s] @ frame[:, self.columns], s)

    def _complete(self, which: Int[np.ndarray, "L"]) -> _Part:
        assert self.draws is not None
        count = len(which)
        maps = self._residual_maps(which)
        traits = int(self.has.sum())
        observed: Iterable[tuple[np.ndarray, np.ndarray, Observed]] = (
            (self.changing[tile], gaps, Observed(maps, self.w[self.changing[tile]], gaps))
            for tile, gaps in tiles(self.missing[self.changing], count)
        )
        nu = None if self.draws.nu is None else self.draws.nu[0, which].astype(float)
        log_weight = np.zeros(count)
        if self.draws.nu is not None and len(self.w) <= MOST_ROWS:
            observed = list(observed)
            distances = [(traits - seen.k, seen.distance) for _, _, seen in observed]
            nu, log_weight = drawn_nu(nu_grid(self.draws.nu[0]), distances, count, self.rng)

        gram = np.tile(self.fixed, (count, 1, 1))
        weight = np.ones((len(self.w), 1 if nu is None else count), np.float32)
        values = np.empty((0 if self.gap_values is None else len(self.gap_values), count))
        for rows, gaps, seen in observed:
            if nu is not None:
                drawn = self.rng.standard_gamma((nu + traits - seen.k) / 2, seen.distance.shape)
                weight[rows] = np.maximum(2 * drawn / (nu + seen.distance), 1e-37)
            own_weight = weight[rows].astype(float)
            w = self.w[rows]
            if not seen.k:
                gram += _weighted_grams(w, own_weight)
                continue
            noise = self.rng.standard_normal((seen.k, len(rows), count))
            gap_values = seen.drawn(noise / np.sqrt(own_weight))
            filled = np.tile(w, (count, 1, 1))
            filled[:, np.arange(len(rows)), gaps.T] = np.moveaxis(gap_values, -1, 0)
            gram += filled.mT @ (filled * own_weight.T[..., None])
            if len(values):
                values[self.gap_number[rows, gaps.T]] = gap_values
        return _Part(root_of(gram), log_weight, nu, weight, values)

    def without(self, left_out: Int[np.ndarray, "rows"], count: int) -> Completions:
        """The completions with some rows taken out, and weighted to be that fold's.

        The weight is the density of the rows' gaps and Student weights under one fixed fit, over
        the density of the completed rows given the others.
        """
        whole = self.upto(count)
        rows = np.searchsorted(self.one.numbers, left_out[np.isin(left_out, self.one.numbers)])
        root = whole.root[:count]
        filled = np.tile(self.w[rows], (len(root), 1, 1))
        if self.gap_values is not None and self.missing[rows].any():
            gaps = self.missing[rows]
            filled[:, gaps] = self.gap_values[self.gap_number[rows][gaps], :count].T
        weight = self.weight[rows, :count].astype(float)
        removed = filled.mT @ (filled * weight.T[..., None])
        factor = np.linalg.inv(root)
        gram = factor @ factor.mT - removed
        rest = whole._replace(root=root_of(gram), df=whole.df - len(rows))

        first = whole.first
        typical = root_of(gram.mean(axis=0))[first:]
        never = np.sum(~self.has)
        log_weights = -(rest.df - never) / 2 * np.sum(typical @ removed * typical, axis=(1, 2))
        log_weights += _log_evidence(rest.root, first, rest.df - never)
        log_weights -= _log_evidence(root, first, whole.df - never)
        if whole.nu is not None:
            nu = whole.nu[:count]
            log_weights += _log_gamma_density(weight, nu.mean()) - _log_gamma_density(weight, nu)
        return rest._replace(log_weight=whole.log_weight[:count] + log_weights)


def _weighted_grams(
    w: Float[np.ndarray, "m p"], weight: Float[np.ndarray, "m L"]
) -> Float[np.ndarray, "L p p"]:
    m, p = w.shape
    return (weight.T @ (w[:, :, None] * w[:, None]).reshape(m, -1)).reshape(-1, p, p)


def _log_evidence(root: Float[np.ndarray, "L p p"], first: int, df: float) -> np.ndarray:
    """The log marginal likelihood of completed rows, up to what all completions share."""
    logs = np.log(np.einsum("lii->li", root))
    return (root.shape[-1] - first) * logs[:, :first].sum(axis=1) + df * logs[:, first:].sum(axis=1)


def _log_gamma_density(weight: Float[np.ndarray, "m L"], nu: np.ndarray) -> Float[np.ndarray, "L"]:
    """Of all the weights under Gamma(nu/2, nu/2), up to what does not depend on nu."""
    each = nu / 2 * (np.log(nu / 2 * weight) - weight) - special.gammaln(nu / 2)
    return each.sum(axis=0)
