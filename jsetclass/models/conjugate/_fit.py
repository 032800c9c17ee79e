"""The exact method: every fold in closed form, by taking its rows out of their classes again."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass._engine import rows_at_once, side_by_side
from jsetclass.models._likelihood import exact_likelihood
from jsetclass.models._method import Fitted, Request
from jsetclass.models.conjugate._closed_form import ClosedForm, Distance, Position
from jsetclass.models.conjugate._niw import Prior
from jsetclass.models.conjugate._update import ConjugateFit, FoldPosteriors
from jsetclass.models.conjugate.predictive import Conjugate
from jsetclass.models.data import Dataset, Rows, indices_by


def fit(data: Dataset, given: Prior | None, request: Request) -> Fitted:
    conjugate = ConjugateFit.of(data, given)
    folds = left_out(conjugate, conjugate.under_own_priors(request.progress))
    predictor = Conjugate(data.class_counts, conjugate.closed_form())
    return Fitted(predictor, exact_likelihood(folds.log_f), None, conjugate, folds.distance)


class LeftOut(NamedTuple):
    log_f: Float[np.ndarray, "n N"]
    distance: Distance  # of each row, from its own class


class _Cells(NamedTuple):
    """Some rows, each in one class that has lost the row's fold."""

    rows: Int[np.ndarray, "B m"]
    classes: Int[np.ndarray, "B m"]
    at: Position


class _Pairs(NamedTuple):
    """Classes that have each lost a group, and the rows of those groups, pair by pair."""

    posteriors: ClosedForm
    classes: Int[np.ndarray, "pairs"]
    wanted: Int[np.ndarray, "m"]  # positions in the batches' rows
    which: Int[np.ndarray, "m"]


def prior_shift(fit: ConjugateFit, own: LeftOut) -> Float[np.ndarray, "n N"]:
    """What each fold's own prior, in place of the whole table's, adds to its log likelihoods.

    Draws are made under the whole table's prior, and cannot be reweighted to a fold's. So a method
    that samples adds this to its folds. ``own`` is the closed form under the folds' own priors.
    """
    if not fit.prior_is_estimated:
        return np.zeros_like(own.log_f)
    return own.log_f - left_out(fit, fit.under_one_prior()).log_f


def left_out(
    fit: ConjugateFit, posteriors: Iterable[FoldPosteriors], at: Rows | None = None
) -> LeftOut:
    """Each row's likelihoods without its fold. ``at`` is the same rows with some traits hidden."""
    y, groups = fit.data.y, fit.data.groups
    at = fit.points() if at is None else at
    log_f = np.zeros((len(y), fit.data.n_classes))
    distance = Distance(np.zeros(len(y)), np.zeros(len(y)), np.ones(len(y)))

    def record(cells: _Cells) -> None:
        log_f[cells.rows, cells.classes] = cells.at.log_density()[..., 0]
        own = ... if groups is None else y[cells.rows] == cells.classes
        rows = cells.rows[own]
        for field, values in zip(distance, cells.at.distance(), strict=True):
            field[rows] = np.broadcast_to(values, (*cells.rows.shape, 1))[..., 0][own]

    def answer(batches: FoldPosteriors) -> None:
        if batches.posteriors is None:
            return
        rows = at.take(batches.rows, axis=0).take(batches.columns, axis=1)
        for tile, position in batches.posteriors.positions(rows, batches.batch):
            index = batches.rows[tile]
            log_f[index] = position.log_density()
            if groups is None:
                own = position.in_class(y[index]).without_itself(fit.row_weights(index))
                record(_Cells(index, y[index], own))
        if groups is None:
            return
        for pairs in _without_groups(fit, groups, batches, batches.posteriors):
            index = batches.rows[pairs.wanted]
            for tile, position in pairs.posteriors.positions(rows[pairs.wanted], pairs.which):
                record(_Cells(index[tile], pairs.classes[pairs.which[tile]], position))

    list(side_by_side(answer, posteriors))
    return LeftOut(log_f, distance)


def _without_groups(
    fit: ConjugateFit,
    groups: Int[np.ndarray, "n"],
    batches: FoldPosteriors,
    posteriors: ClosedForm,
) -> Iterator[_Pairs]:
    """Take each group's rows out of each class that has any."""
    index = batches.rows
    fold = np.unique(groups[index], return_inverse=True)[1]
    w = np.append(0, batches.columns + 1)
    n_classes = fit.data.n_classes
    step = rows_at_once(fit.moments.gram[0].size)
    for some in indices_by(fold // step, int(fold.max(initial=0)) // step + 1):
        some = some[np.argsort(fold[some], kind="stable")]
        y = fit.data.y[index[some]]
        _, first, pair, size = np.unique(
            fold[some] * n_classes + y, return_index=True, return_inverse=True, return_counts=True
        )
        classes = posteriors.take((batches.batch[some[first], None], y[first, None]))
        removed = fit.grams(index[some], pair, len(first))[:, None, w[:, None], w]
        classes = classes._replace(gram=classes.gram - removed, df=classes.df - size[:, None])

        # Each pair of a fold and a class is wanted at every row of that fold.
        start = np.searchsorted(fold[some], fold[some[first]])
        length = np.searchsorted(fold[some], fold[some[first]], side="right") - start
        which = np.repeat(np.arange(len(first)), length)
        wanted = some[np.arange(len(which)) + (start - np.cumsum(length) + length)[which]]
        yield _Pairs(classes, y[first], wanted, which)
