"""The steps of the program, in order."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from jsetclass import _engine as engine
from jsetclass._invalid import is_class, nan_unless
from jsetclass.models.on_device._batches import BatchLayout
from jsetclass.models.on_device._closed_form import Posteriors, downdated
from jsetclass.models.on_device._columns import Columns, columns_of
from jsetclass.models.on_device._draws import noise_of_draws
from jsetclass.models.on_device._from_rows import (
    RootPrior,
    posteriors_from_rows,
    root_of_default_prior,
    root_of_given_prior,
    rows_left_out,
)
from jsetclass.models.on_device._matrices import LEAST_SHARE
from jsetclass.models.on_device._priors import evidence_without_one_row, priors_without
from jsetclass.models.on_device._refits import (
    NEEDS_CLASS,
    NEEDS_PRIOR,
    FoldInputs,
    PendingFolds,
    with_refits,
)
from jsetclass.models.on_device._table import in_units, members, of_own_class
from jsetclass.models.prior import EXCESS_DF, Prior
from jsetclass.models.samplers import Sampler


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


def _under_own_priors(
    X: Float[Array, "n d"], y: Int[Array, "n"], n_classes: int, columns: Columns
) -> Float[Array, "n N"]:
    """Each fold, or batch of folds, under the default prior of the other rows."""
    d = X.shape[1]
    batches = BatchLayout.dealt(y, n_classes, d)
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


def _under_given_prior(
    X: Float[Array, "n d"], y: Int[Array, "n"], n_classes: int, columns: Columns, prior: RootPrior
) -> Float[Array, "n N"]:
    log_f, is_precise = rows_left_out(X, y, posteriors_from_rows(X, y, n_classes, prior))
    folds = PendingFolds(log_f, NEEDS_CLASS * ~is_precise)
    return with_refits(folds, FoldInputs(X, y, jnp.zeros_like(y), columns, prior))


def left_out_on_device(
    n_classes: int,
    sampler: Sampler | None,
    rows: tuple[Float[Array, "n d"], Int[Array, "n"]],
    shared: tuple[Prior | None, UInt32[Array, "2"] | None],
) -> Float[Array, "n N"]:
    """Each row's log likelihoods without it, by the closed form or with a ``sampler`` by NUTS.

    All are NaN if a value is not finite, a class number is out of range, or the prior is invalid.
    """
    X, y = jnp.asarray(rows[0], engine.float_type()), jnp.asarray(rows[1])
    given, key_data = shared
    columns = columns_of(X, jnp.ones(len(X), bool))

    if given is None:
        prior = None
        log_f = _under_own_priors(X, y, n_classes, columns)
    else:
        prior = root_of_given_prior(given, columns.kept)
        log_f = _under_given_prior(X, y, n_classes, columns, prior)
    if sampler is not None and key_data is not None:
        prior = prior or root_of_default_prior(X, y, n_classes, columns)
        posteriors = posteriors_from_rows(X, y, n_classes, prior)
        log_f += noise_of_draws(X, y, posteriors, sampler, key_data)

    is_valid = is_class(y, n_classes).all()
    for values in jax.tree.leaves((X, given, prior and prior.kappa)):
        is_valid &= jnp.isfinite(values).all()
    return nan_unless(is_valid, log_f)
