"""Every fold in closed form, under its own default prior or under a given one."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jsetclass import _engine as engine
from jsetclass.models.conjugate._empirical_bayes import EXCESS_DF
from jsetclass.models.conjugate.device._algebra import LEAST_SHARE
from jsetclass.models.conjugate.device._columns import Columns
from jsetclass.models.conjugate.device._from_rows import (
    RootPrior,
    posteriors_from_rows,
    rows_left_out,
)
from jsetclass.models.conjugate.device._moments import in_units, members, of_own_class
from jsetclass.models.conjugate.device._predictive import Posteriors, downdated
from jsetclass.models.conjugate.device._priors import (
    BatchLayout,
    evidence_without_one_row,
    priors_without,
)
from jsetclass.models.conjugate.device._refits import (
    NEEDS_CLASS,
    NEEDS_PRIOR,
    FoldInputs,
    PendingFolds,
    with_refits,
)


def _tile_of_batches(tile: tuple[Array, ...], shared: Any) -> tuple[Array, Array]:
    """log f (B, m, N), and each row's ``PendingFolds.needs`` (B, m)."""
    z, y, real = (part.T for part in tile)
    units, classes, by_lost_class = shared
    member = members(y, len(classes.rows)) & real
    of_counts = None if by_lost_class is None else by_lost_class[y[0]]
    priors, has_prior = priors_without(z, member, units, classes, of_counts)
    posteriors = Posteriors.of(classes, priors, units.kept)
    log_f, is_precise = downdated(of_own_class(classes.origin, y), z, y, posteriors)
    return log_f.T, jnp.where(has_prior, NEEDS_CLASS * ~is_precise, NEEDS_PRIOR).T


def folds_under_own_priors(
    X: Float[Array, "n d"], y: Int[Array, "n"], n_classes: int, columns: Columns
) -> Float[Array, "n N"]:
    """Each fold, or batch of folds, under the default prior of the other rows."""
    d = X.shape[1]
    batches = BatchLayout.stratified(y, n_classes, d)
    z, units, classes = in_units(X, y, n_classes, columns)
    m = batches.rows.shape[1]
    by_lost_class = evidence_without_one_row(classes, units) if m == 1 else None
    tiles = (batches.split(z.T), batches.split(y), batches.real)
    size = 16 * (n_classes * (2 * d * d + len(EXCESS_DF)) + m * (d + n_classes))
    found = engine.map_rows(_tile_of_batches, tiles, (units, classes, by_lost_class), size)
    log_f, needs = map(batches.joined, found)
    needs = jnp.where(1 - columns.leverage < LEAST_SHARE, NEEDS_PRIOR, needs)
    folds = PendingFolds(log_f + units.log_jacobian(), needs)
    return with_refits(folds, FoldInputs(X, y, batches.batch, columns, None))


def folds_under_given_prior(
    X: Float[Array, "n d"], y: Int[Array, "n"], n_classes: int, columns: Columns, prior: RootPrior
) -> Float[Array, "n N"]:
    log_f, is_precise = rows_left_out(X, y, posteriors_from_rows(X, y, n_classes, prior))
    folds = PendingFolds(log_f, NEEDS_CLASS * ~is_precise)
    return with_refits(folds, FoldInputs(X, y, jnp.zeros_like(y), columns, prior))
