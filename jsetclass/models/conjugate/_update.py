"""The conjugate update: the classes' posteriors, under the table's prior and under each fold's.

The default prior is estimated from the rows and can outweigh thousands of them, so a fold must not
use one that has seen its rows. It is estimated again without each fold. Where that would be slow
and change little, folds are split into batches, and a batch's folds share a prior that has seen
none of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._engine import rows_at_once
from jsetclass._groups import fold_count, stratified_split
from jsetclass._progress import Progress, stage
from jsetclass.models.conjugate._closed_form import ClosedForm
from jsetclass.models.conjugate._empirical_bayes import (
    EXCESS_DF,
    ByLevel,
    Recipe,
    estimated_priors,
    for_columns,
    is_estimated,
    prior_in_use,
    recipe_for,
)
from jsetclass.models.conjugate._niw import Moments, Prior, class_moments, prior_gram
from jsetclass.models.data import (
    Dataset,
    Rows,
    independent_columns,
    indices_by,
    may_lose_columns,
    repeats_outside,
    stacks,
)

MIN_BATCHES = 10
# Sharing a prior moves log odds by about sqrt(d / (n * batches)) for each sd between two classes.
LEAST_PRECISION = 250_000
# What is left of a sum of squares after subtracting, if under this share of it, is rounding.
ROUNDING = 1e-12
# A large table is split in runs of neighbouring rows, which memory serves faster.
RUNS_A_BATCH = 1000


def _seconds_allowed(n: int) -> tuple[float, float]:
    """What priors may take anyway, and at most. Small tables need them most."""
    return min(500 / n, 0.2), float(np.clip(2000 / n, 1, 8))


def batch_count(rows: int, d: int, folds: int, seconds: float, effort: float = 1.0) -> int:
    """How many priors to estimate, at these nominal ``seconds`` each. ``rows`` is of all hosts."""
    free, most = _seconds_allowed(rows)
    affordable = effort * np.clip(LEAST_PRECISION * d / rows, free / seconds, most / seconds)
    return min(folds, max(int(affordable), MIN_BATCHES))


def run_length(n: int, batches: int) -> int:
    return max(n // (RUNS_A_BATCH * batches), 1)


def moment_seconds(n_classes: int, p: int) -> float:
    """What one prior takes from moments. It is nominal, so that no result depends on a clock."""
    return n_classes * (4e-6 + 1e-7 * p**2 + 3e-10 * p**3)


def batches_of(data: Dataset, seconds: float, effort: float) -> tuple[Int[np.ndarray, "n"], int]:
    """Each row's batch, and the number of batches, if a prior takes these nominal ``seconds``."""
    folds = fold_count(data.n, data.groups)
    count = batch_count(data.counts.sum(), data.d, folds, seconds, effort)
    run = run_length(data.n, count) if data.groups is None else 1
    batch = stratified_split(data.y[::run], data.groups, count, data.order)
    return np.repeat(batch, run)[: data.n], count


class FoldPosteriors(NamedTuple):
    """Posteriors (B, N) over some ``columns``, under priors that have not seen these ``rows``.

    The classes still hold those rows. If no trait is left, there are no posteriors.
    """

    rows: Int[np.ndarray, "m"]
    batch: Int[np.ndarray, "m"]
    columns: Int[np.ndarray, "kept"]
    posteriors: ClosedForm | None

    def at(self, chosen: Bool[np.ndarray, "m"]) -> "FoldPosteriors":
        """For only some of its rows."""
        return self._replace(rows=self.rows[chosen], batch=self.batch[chosen])


class RoughClasses(NamedTuple):
    """Each class's prior, and a conjugate posterior near its own, for a sampler to start from."""

    origin: Float[np.ndarray, "N q+d"]
    prior_gram: Float[np.ndarray, "N p p"]
    prior_df: Float[np.ndarray, "N"]
    gram: Float[np.ndarray, "N p p"]
    df: Float[np.ndarray, "N"]
    nu: Float[np.ndarray, "N"] | None

    def take(self, classes: Int[np.ndarray, "some"]) -> "RoughClasses":
        return jax.tree.map(lambda field: field[classes], self)

    def closed_form(self, d: int) -> ClosedForm:
        return ClosedForm(self.origin, self.gram, self.df, d, self.nu)


@dataclass(frozen=True, eq=False)
class ConjugateFit:
    """A table's sufficient statistics, and the ``prior`` that the ``recipe`` makes of them.

    It is for complete normal rows. ``Surrogate`` extends it to the others.
    """

    data: Dataset
    moments: Moments
    prior: Prior
    recipe: Recipe

    @staticmethod
    def of(data: Dataset, given: Prior | None) -> "ConjugateFit":
        moments = class_moments(data)
        recipe = recipe_for(given, data.levels)
        return ConjugateFit(data, moments, prior_in_use(recipe, moments, data.q), recipe)

    @property
    def prior_is_estimated(self) -> bool:
        return is_estimated(self.recipe, self.data.q)

    @property
    def nu(self) -> Float[np.ndarray, "N"] | None:
        """The Student-t's degrees of freedom, which a normal has none of."""
        return None

    def points(self) -> Rows:
        """The rows, with each censored cell at its expected value."""
        return self.data.rows

    def row_weights(self, index: Int[np.ndarray, "*m"]) -> Float[np.ndarray, "*m 1"] | float:
        """What these rows count for in the moments."""
        return 1.0

    def rough(self) -> RoughClasses:
        rows, origin, gram = self.moments
        of_prior, df = prior_gram(self.prior, origin), self.prior.df + np.zeros(len(rows))
        return RoughClasses(origin, of_prior, df, gram + of_prior, df + rows, self.nu)

    def closed_form(self) -> ClosedForm:
        return self.rough().closed_form(self.data.d)

    def for_new_rows(self) -> ClosedForm:
        return self.closed_form()

    def grams(
        self, index: Int[np.ndarray, "m"], part: Int[np.ndarray, "m"], n_parts: int
    ) -> Float[np.ndarray, "parts p p"]:
        """What these rows add to their class's Gram matrix, by ``part``. A part has one class."""
        total = np.zeros((n_parts, *self.moments.gram.shape[1:]))
        for stack in stacks(part):
            total[stack.labels] = self._grams_of_stack(index[stack.rows], stack.real)
        return total

    def _grams_of_stack(
        self, index: Int[np.ndarray, "B m"], real: Bool[np.ndarray, "B m"]
    ) -> Float[np.ndarray, "B p p"]:
        w = np.ones((len(index), self.moments.gram.shape[-1], index.shape[1]))
        origin = self.moments.origin[self.data.y[index[:, 0]], :, None]
        np.subtract(self.data.rows.take(index, axis=0).mT, origin, out=w[:, 1:])
        return (w * real[:, None]) @ w.mT

    def prior_seconds(self) -> float:
        """What one prior takes from moments, nominally."""
        seconds = moment_seconds(*self.moments.gram.shape[:2])
        return 2 * seconds if isinstance(self.recipe, ByLevel) else seconds

    def under_one_prior(self) -> Iterator[FoldPosteriors]:
        """Every row, with the whole table's prior."""
        n, width = self.data.rows.shape
        posteriors = self.closed_form().take((None,))
        yield FoldPosteriors(np.arange(n), np.zeros(n, np.int8), np.arange(width), posteriors)

    def under_own_priors(
        self, progress: Progress = None, effort: float = 1.0
    ) -> Iterator[FoldPosteriors]:
        """Every row once, with the prior that a fit without its batch would have.

        ``effort`` scales the number of batches.
        """
        data = self.data
        if not self.prior_is_estimated or not data.n:
            yield from self.under_one_prior()
            return
        batch, count = batches_of(data, self.prior_seconds(), effort)
        advance = stage(progress, "priors of folds", data.n)
        p = self.moments.gram.shape[-1]
        step = rows_at_once(data.n_classes * p * max(p, len(EXCESS_DF)))
        repeats = repeats_outside(data.rows, batch, count)
        for i, index in enumerate(indices_by(batch // step, -(-count // step))):
            yield from _without_batches(self, index, batch[index] % step, repeats[i * step :])
            advance(len(index))

    def under(
        self,
        priors: Prior,
        columns: Int[np.ndarray, "kept"],
        origin: Float[np.ndarray, "B N kept"],
    ) -> ClosedForm:
        """The whole classes' posteriors under B priors.

        ``origin`` is the classes' own, less the point from which each prior measures.
        """
        moments = self.moments.of_columns(columns)
        shape = origin.shape[:2]
        return ClosedForm(
            origin=np.broadcast_to(moments.origin, origin.shape),
            gram=moments.gram + prior_gram(priors, origin),
            df=np.broadcast_to(priors.df + moments.rows, shape),
            d=int(np.sum(columns >= self.data.q)),
            nu=None if self.nu is None else np.broadcast_to(self.nu, shape),
        )


def _without_batches(
    fit: ConjugateFit,
    index: Int[np.ndarray, "m"],
    batch: Int[np.ndarray, "m"],
    repeats: Int[np.ndarray, "batches"],
) -> Iterator[FoldPosteriors]:
    """Subtract each batch from the moments. A fit drops columns that have ceased to vary.

    ``repeats`` counts the repeated rows outside each batch, from the first of these on.
    """
    full = fit.moments
    shape = (int(batch.max()) + 1, len(full.rows))
    part = np.ravel_multi_index((batch, fit.data.y[index]), shape)
    count = full.rows - np.bincount(part, minlength=np.prod(shape)).reshape(shape)
    gram = full.gram - fit.grams(index, part, shape[0] * shape[1]).reshape(-1, *full.gram.shape)
    gram[count == 0] = 0
    rest = Moments(count, full.origin, gram)

    full_centre, full_scatter = full.overall()
    centre, scatter = rest.overall()
    n = count.sum(axis=1)
    share = np.einsum("bii->bi", scatter) / np.diag(full_scatter).clip(min=1e-300)
    variance = share * full.rows.sum() / np.maximum(n[:, None], 1)
    shift = (centre - full_centre) * (np.arange(len(full_centre)) < fit.data.q)
    rounding = ROUNDING * np.diag(full.within()) / full.rows.sum()

    def estimate(chosen: Bool[np.ndarray, "B"], columns: Int[np.ndarray, "kept"]) -> FoldPosteriors:
        own = chosen[batch]
        numbers = (np.cumsum(chosen) - 1)[batch[own]]
        q = int(np.sum(columns < fit.data.q))
        if q == len(columns):
            return FoldPosteriors(index[own], numbers, columns, None)
        moments = Moments(count[chosen], full.origin - shift[chosen, None], gram[chosen])
        moments = moments.of_columns(columns)
        recipe = for_columns(fit.recipe, columns, fit.data.q)
        priors = estimated_priors(
            recipe, moments, q, variance[chosen][:, columns], rounding[columns]
        )
        return FoldPosteriors(
            index[own], numbers, columns, fit.under(priors, columns, moments.origin)
        )

    varies = share > ROUNDING
    distinct = n - repeats[: len(n)]
    # The whole table has variance 1, and subtracting from that adds roundings of its own.
    of_floats = fit.data.rounding + np.full(len(full_centre), 16 * np.finfo(float).eps)
    by_part = of_floats / variance.clip(min=ROUNDING)
    narrower = may_lose_columns(scatter, varies, distinct, full_scatter, by_part)
    if not narrower.all():
        yield estimate(~narrower, np.arange(len(full_centre)))
    for b in np.flatnonzero(narrower):
        columns = np.array(
            independent_columns(scatter[b], varies[b], n[b], distinct[b], of_floats), int
        )
        yield estimate(np.arange(len(n)) == b, columns)
