"""The steps of the program, in order."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jsetclass import _engine as engine
from jsetclass.models.on_device._batches import Batches
from jsetclass.models.on_device._closed_form import Posteriors, left_out_log_f
from jsetclass.models.on_device._draws import noise_of_draws
from jsetclass.models.on_device._priors import (
    Others,
    Priors,
    default_priors,
    evidence_of_counts,
    given_priors,
)
from jsetclass.models.on_device._table import Classes, Units, in_units, varies_without
from jsetclass.models.prior import EXCESS_DF, Prior
from jsetclass.models.samplers import Sampler


def _without_one_row(classes: Classes, units: Units) -> Float[Array, "losses N 81"]:
    """The evidence of the counts, for a fold of one row, by the columns it loses and its class.

    It has few values, and they are dear.
    """
    most = len(units.kept)
    d = units.kept.sum() - jnp.arange(most + 1)[:, None, None]
    rows = jnp.maximum(classes.rows - jnp.arange(2)[:, None], 0)
    whole, less = jnp.moveaxis(evidence_of_counts(rows, d, most), 1, 0)
    return whole.sum(axis=1, keepdims=True) + (less - whole)


def _priors_without(
    z: Float[Array, "d m B"],
    member: Bool[Array, "N m B"],
    kept: Bool[Array, "d B"],
    units: Units,
    classes: Classes,
    of_counts: Float[Array, "B 81"] | None = None,
) -> Priors:
    others = Others.of(classes, z, member)
    if of_counts is None:
        of_counts = evidence_of_counts(others.rows, kept.sum(axis=0), len(kept)).sum(axis=0)
    return default_priors(others, kept, of_counts, units, classes)


def _tile_of_batches(tile: tuple[Array, ...], shared: Any) -> Float[Array, "B m N"]:
    z, y, real, kept = (part.T for part in tile)
    units, classes, table = shared
    member = (y == jnp.arange(len(classes.rows))[:, None, None]) & real
    of_counts = None if table is None else table[units.kept.sum() - kept.sum(axis=0), y[0]]
    priors = _priors_without(z, member, kept, units, classes, of_counts)
    return left_out_log_f(z, y, classes, Posteriors.of(classes, priors), kept).T


def _under_own_priors(
    z: Float[Array, "d n"],
    y: Int[Array, "n"],
    batches: Batches,
    varies: Bool[Array, "batches d"],
    units: Units,
    classes: Classes,
) -> Float[Array, "n N"]:
    d = len(z)
    n_classes = len(classes.rows)
    m = batches.real.shape[1]
    table = _without_one_row(classes, units) if m == 1 else None
    tiles = (batches.split(z.T), batches.split(y), batches.real, varies & units.kept)
    size = 16 * (n_classes * (2 * d * d + len(EXCESS_DF)) + m * (d + n_classes))
    return batches.joined(engine.map_rows(_tile_of_batches, tiles, (units, classes, table), size))


def _tile_of_rows(tile: tuple[Array, Array], shared: Any) -> Float[Array, "T N"]:
    z, y = tile
    return left_out_log_f(z.T[..., None], y[:, None], *shared)[..., 0].T


def left_out_on_device(
    n_classes: int,
    sampler: Sampler | None,
    rows: tuple[Float[Array, "n d"], Int[Array, "n"]],
    shared: tuple[Prior | None, UInt32[Array, "2"] | None],
) -> Float[Array, "n N"]:
    """Each row's log likelihoods without it, by the closed form or with a ``sampler`` by NUTS.

    All are NaN if a value is not finite or a class number is out of range.
    """
    X, y = map(jnp.asarray, rows)
    prior, key_data = shared
    n, d = X.shape
    batches = Batches.dealt(y, n_classes, d) if prior is None else None
    varies = jnp.ones((1, d), bool) if batches is None else varies_without(X, batches)
    z, units, classes = in_units(X, y, n_classes, varies.all(axis=0))
    kept = units.kept[:, None]

    if prior is None:
        no_rows = jnp.zeros((n_classes, 1, 1), bool)
        fitted = _priors_without(z[:, :1, None], no_rows, kept, units, classes)
    else:
        fitted = given_priors(prior, units)
    posteriors = Posteriors.of(classes, fitted)
    size = 16 * n_classes * (d + 1)
    fixed = engine.map_rows(_tile_of_rows, (z.T, y), (classes, posteriors, kept), size)

    log_f = fixed if batches is None else _under_own_priors(z, y, batches, varies, units, classes)
    if sampler is not None and key_data is not None:
        log_f += noise_of_draws(z, y, fixed, classes, posteriors, units.kept, sampler, key_data)
    sound = jnp.isfinite(X).all() & (classes.rows.sum() == n)
    return jnp.where(sound, log_f + units.log_jacobian(), np.nan)
