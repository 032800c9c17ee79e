"""The prior of each fold.

The default prior is estimated from the rows and can outweigh thousands of them, so a fold must not
use one that has seen its rows. It is estimated again without each fold. Where that would be slow
and change little, folds are dealt into batches, and a batch's folds share a prior that has seen
none of them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._groups import Groups, fold_count, stratified_split
from jsetclass._progress import Progress, stage
from jsetclass.models.conjugate import (
    ROUNDING,
    ClosedForm,
    Moments,
    Prior,
    batch_count,
    estimated_priors,
    for_columns,
    is_estimated,
    prior_gram,
    run_length,
)
from jsetclass.models.data import independent_columns, indices_by, may_lose_columns, repeats_outside
from jsetclass.models.folds._other_rows import OtherRows, prior_seconds
from jsetclass.models.folds._stand_in import StandIn

# A pilot's filled cells and weights have seen every row too. With this few rows a trait that
# shows in the rates, and the pilot is run again.
FEW_ROWS_A_TRAIT = 30
NUMBERS_AT_ONCE = 2**21


class FoldPosteriors(NamedTuple):
    """Posteriors (B, N) over some ``columns``, under priors that have not seen these ``rows``.

    The classes still hold those rows. If no trait is left, there are no posteriors.
    """

    rows: Int[np.ndarray, "m"]
    batch: Int[np.ndarray, "m"]
    columns: Int[np.ndarray, "kept"]
    posteriors: ClosedForm | None


def under_one_prior(stand_in: StandIn) -> list[FoldPosteriors]:
    n, width = stand_in.rows.shape
    posteriors = stand_in.closed_form().take((None,))
    return [FoldPosteriors(np.arange(n), np.zeros(n, np.int8), np.arange(width), posteriors)]


def under_own_priors(
    stand_in: StandIn, groups: Groups, progress: Progress = None, effort: float = 1.0
) -> Iterator[FoldPosteriors]:
    """Every row once, with the prior that a fit without its fold or batch would have.

    ``effort`` scales the number of batches.
    """
    if not is_estimated(stand_in.given, stand_in.q) or not len(stand_in.y):
        yield from under_one_prior(stand_in)
        return
    n, width = stand_in.rows.shape
    by_pilot = stand_in.em is not None and n < FEW_ROWS_A_TRAIT * stand_in.d
    seconds = prior_seconds(stand_in, by_pilot)
    total = stand_in.moments.rows.sum()
    count = batch_count(total, stand_in.d, fold_count(n, groups), seconds, effort)
    run = run_length(n, count) if groups is None else 1
    batch = np.repeat(stratified_split(stand_in.y[::run], groups, count), run)[:n]
    advance = stage(progress, "priors of folds", n)
    if by_pilot:
        for index in indices_by(batch, count):
            yield _by_pilot(stand_in, index)
            advance(len(index))
        return
    numbers = len(stand_in.moments.rows) * (width + 1) * max(width + 1, 81)
    step = max(NUMBERS_AT_ONCE // numbers, 1)
    repeats = repeats_outside(stand_in.rows, batch, count)
    for i, index in enumerate(indices_by(batch // step, -(-count // step))):
        yield from _by_moments(stand_in, index, batch[index] % step, repeats[i * step :])
        advance(len(index))


def _posteriors(
    stand_in: StandIn,
    columns: Int[np.ndarray, "kept"],
    priors: Prior,
    origin: Float[np.ndarray, "B N kept"],
) -> ClosedForm:
    """``origin`` is the classes' own, less the point from which each prior measures."""
    count, own_origin, gram = stand_in.moments.of_columns(columns)
    shape = origin.shape[:2]
    return ClosedForm(
        np.broadcast_to(own_origin, origin.shape),
        gram + prior_gram(priors, origin),
        np.broadcast_to(priors.df + count, shape),
        int(np.sum(columns >= stand_in.q)),
        None if stand_in.nu is None else np.broadcast_to(stand_in.nu, shape),
    )


def _by_moments(
    stand_in: StandIn,
    index: Int[np.ndarray, "m"],
    batch: Int[np.ndarray, "m"],
    repeats: Int[np.ndarray, "batches"],
) -> Iterator[FoldPosteriors]:
    """Subtract each batch from the moments. A fit drops columns that have ceased to vary.

    ``repeats`` counts the repeated rows outside each batch, from the first of these on.
    """
    full = stand_in.moments
    shape = (int(batch.max()) + 1, len(full.rows))
    part = np.ravel_multi_index((batch, stand_in.y[index]), shape)
    count = full.rows - np.bincount(part, minlength=np.prod(shape)).reshape(shape)
    gram = full.gram - stand_in.grams(index, part, shape[0] * shape[1]).reshape(
        -1, *full.gram.shape
    )
    gram[count == 0] = 0
    rest = Moments(count, full.origin, gram)

    full_centre, full_scatter = full.overall()
    centre, scatter = rest.overall()
    n = count.sum(axis=1)
    share = np.einsum("bii->bi", scatter) / np.diag(full_scatter).clip(min=1e-300)
    variance = share * full.rows.sum() / np.maximum(n[:, None], 1)
    shift = (centre - full_centre) * (np.arange(len(full_centre)) < stand_in.q)
    rounding = ROUNDING * np.diag(full.within()) / full.rows.sum()

    def estimate(chosen: Bool[np.ndarray, "B"], columns: Int[np.ndarray, "kept"]) -> FoldPosteriors:
        own = chosen[batch]
        found = FoldPosteriors(index[own], (np.cumsum(chosen) - 1)[batch[own]], columns, None)
        q = int(np.sum(columns < stand_in.q))
        if q == len(columns):
            return found
        moments = Moments(count[chosen], full.origin - shift[chosen, None], gram[chosen])
        moments = moments.of_columns(columns)
        recipe = for_columns(stand_in.given, columns, stand_in.q)
        priors = estimated_priors(
            recipe, moments, q, variance[chosen][:, columns], rounding[columns]
        )
        return found._replace(posteriors=_posteriors(stand_in, columns, priors, moments.origin))

    varies = share > ROUNDING
    distinct = n - repeats[: len(n)]
    # The whole table has variance 1, and subtracting from that adds roundings of its own.
    of_floats = stand_in.rounding + np.full(len(full_centre), 16 * np.finfo(float).eps)
    by_part = of_floats / variance.clip(min=ROUNDING)
    narrower = may_lose_columns(scatter, varies, distinct, full_scatter, by_part)
    if not narrower.all():
        yield estimate(~narrower, np.arange(len(full_centre)))
    for b in np.flatnonzero(narrower):
        columns = np.array(
            independent_columns(scatter[b], varies[b], n[b], distinct[b], of_floats), int
        )
        yield estimate(np.arange(len(n)) == b, columns)


def _by_pilot(stand_in: StandIn, index: Int[np.ndarray, "m"]) -> FoldPosteriors:
    """Run the pilot fit again, on the other rows."""
    others = OtherRows.of(stand_in, index)
    found = FoldPosteriors(index, np.zeros(len(index), np.int8), others.columns, None)
    if others.em is None:
        return found
    origin = stand_in.moments.origin[None, :, others.columns] - others.shift
    return found._replace(posteriors=_posteriors(stand_in, others.columns, others.em.prior, origin))
