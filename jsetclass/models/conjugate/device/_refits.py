"""Fresh fits for the few folds that cannot be subtracted.

A fold's moments are the table's less its own. If the fold holds nearly all of some direction's
spread, as a row with a far cell does, the difference is only rounding. Such a fold is fitted from
the other rows instead. A table without one skips this, and pays only to compile it.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jsetclass._engine import in_any_member, in_turns
from jsetclass._invalid import nan_unless
from jsetclass.models.conjugate._update import ROUNDING
from jsetclass.models.conjugate.device._columns import Columns, columns_of
from jsetclass.models.conjugate.device._from_rows import (
    RootPrior,
    posteriors_from_rows,
    root_of_default_prior,
    rows_left_out,
)
from jsetclass.models.conjugate.device._moments import NO_CLASS

# What could not be subtracted: a row from its class, or its batch from the rows of the prior.
NEEDS_CLASS = np.int32(1)
NEEDS_PRIOR = np.int32(2)


class PendingFolds(NamedTuple):
    """The left-out likelihoods so far, and which refit each row ``needs``, or 0."""

    log_f: Float[Array, "n N"]
    needs: Int[Array, "n"]


class FoldInputs(NamedTuple):
    """What the folds were made from. The rows of a ``batch`` share a prior."""

    X: Float[Array, "n d"]
    y: Int[Array, "n"]
    batch: Int[Array, "n"]
    columns: Columns
    given: RootPrior | None


def _prior_without(rows: Bool[Array, "n"], fit: FoldInputs, n_classes: int) -> RootPrior:
    if fit.given is not None:
        return fit.given
    # The host takes a column for constant where a fold leaves so little of its sum of squares.
    least_spread = fit.columns.spread * jnp.sqrt(ROUNDING * len(rows) / jnp.sum(~rows))
    least_spread = jnp.where(fit.columns.kept, least_spread, np.inf)
    columns = columns_of(fit.X, ~rows, least_spread)
    return root_of_default_prior(fit.X, jnp.where(rows, NO_CLASS, fit.y), n_classes, columns)


@partial(jax.checkpoint, static_argnums=3, prevent_cse=False)
def _fresh(
    not_in_prior: Bool[Array, "n"],
    not_in_classes: Bool[Array, "n"],
    fit: FoldInputs,
    n_classes: int,
) -> tuple[Float[Array, "n N"], Bool[Array, "n"]]:
    prior = _prior_without(not_in_prior, fit, n_classes)
    y = jnp.where(not_in_classes, NO_CLASS, fit.y)
    log_f, is_precise = rows_left_out(fit.X, y, posteriors_from_rows(fit.X, y, n_classes, prior))
    # As on the host, a column that only this fold drops still counts for its unit.
    return log_f - jnp.sum(jnp.log(fit.columns.spread) * ~prior.kept), is_precise


def _refit_next(folds: PendingFolds, fit: FoldInputs) -> PendingFolds:
    """Refit the prior of a whole batch, or else the prior and the class of one row."""
    n, n_classes = folds.log_f.shape
    row = folds.needs.argmax()
    in_batch = fit.batch == fit.batch[row]
    is_alone = (folds.needs[row] == NEEDS_CLASS) | (in_batch.sum() == 1)
    downdated = is_alone & (jnp.arange(n) == row)
    done = jnp.where(is_alone, downdated, in_batch) & (folds.needs[row] > 0)
    log_f, is_precise = _fresh(in_batch, downdated, fit, n_classes)
    needs = jnp.where(done, NEEDS_CLASS * ~is_precise, folds.needs)
    return PendingFolds(jnp.where(done[:, None], log_f, folds.log_f), needs)


def _if_pending(step: Any, folds: PendingFolds, fit: FoldInputs) -> PendingFolds:
    return lax.cond(in_any_member(folds.needs.any()), step, lambda same, _: same, folds, fit)


def _refit_all(folds: PendingFolds, fit: FoldInputs) -> PendingFolds:
    # The leverages in a class, and in the whole table, each sum to at most d + 1. That bounds the
    # folds to refit, and a loop with a bound has a gradient.
    n, n_classes = folds.log_f.shape
    most = 2 * min(n, (n_classes + 1) * (fit.X.shape[1] + 1))
    return lax.fori_loop(0, most, lambda _, folds: _if_pending(_refit_next, folds, fit), folds)


def with_refits(folds: PendingFolds, fit: FoldInputs) -> Float[Array, "n N"]:
    """The likelihoods once no fold is pending. Any that is left over gets NaN."""
    # Under vmap few tables need refits, so they are taken one by one.
    each_table = partial(in_turns, partial(_if_pending, _refit_all), 0)
    folds = _if_pending(each_table, folds, fit)
    return nan_unless(folds.needs[:, None] <= 0, folds.log_f)


def each_fold_afresh(fit: FoldInputs, n_classes: int, n_folds: int) -> Float[Array, "n N"]:
    """Each ``batch`` is a fold, and is scored by a prior and classes fitted to the other rows."""

    def next_fold(log_f: Array, fold: Array) -> tuple[Array, None]:
        in_fold = fit.batch == fold
        return jnp.where(in_fold[:, None], _fresh(in_fold, in_fold, fit, n_classes)[0], log_f), None

    nothing = jnp.zeros((len(fit.y), n_classes), fit.X.dtype)
    return lax.scan(next_fold, nothing, jnp.arange(n_folds))[0]
