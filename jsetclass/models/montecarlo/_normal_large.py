"""Leave-one-out for a large table of the normal family, with all work by row on the device.

It gives what ``_fit`` does. The host estimates each batch's prior from moments. One kernel then
takes the mean over draws, and adds what that prior changes in the closed form. The host computes
only the rows that this cannot settle, and the sample that outliers are judged by.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass._progress import Progress, stage
from jsetclass.models._likelihood import CLOSED_FORM, Likelihood
from jsetclass.models._method import MOST_REFERENCE_ROWS
from jsetclass.models.conjugate import ClosedForm, ConjugateFit, Distance, batch_count, left_out
from jsetclass.models.conjugate.device import Posteriors, downdated
from jsetclass.models.data import evenly_spaced, indices_by, unscaled
from jsetclass.models.draws import (
    LARGE_FOLD,
    MIN_BEFORE_CLOSED_FORM,
    EllipticalDraws,
    NormalClasses,
    error_of_normal_mean,
    normal_tile,
    split,
)

# With fewer, the kernel does not repay its compiling, or its calls.
FEWEST_CELLS = 10**6
FEWEST_ROWS_A_PRIOR = 4000


def is_large(conjugate: ConjugateFit) -> bool:
    """The device's closed form has no covariates, groups or levels."""
    data = conjugate.data
    if data.q or data.levels or data.groups is not None or data.n * data.n_classes < FEWEST_CELLS:
        return False
    priors = batch_count(data.counts.sum(), data.d, data.n, conjugate.prior_seconds())
    return not conjugate.prior_is_estimated or data.n >= priors * FEWEST_ROWS_A_PRIOR


class _Shared(NamedTuple):
    """The draws, and the closed form under the ``whole`` table's prior and the batch's ``own``."""

    classes: NormalClasses
    whole: Posteriors
    own: Posteriors
    is_small: Bool[Array, "N"]  # whether one row is a large fold of the class


@jax.numpy_rank_promotion("allow")
def _tile_of_folds(tile: Any, shared: Any) -> tuple[Array, Array, Bool[Array, "T"]]:
    """log f, with NaN where the closed form must step in; its error; and which rows have a NaN."""
    rows, y, _ = tile
    mean = normal_tile(tile, shared.classes)
    high, low = (rows[..., part].T for part in (0, 1))
    whole, own = (downdated(high, y, prior, low) for prior in (shared.whole, shared.own))
    shift = (own.log_f - whole.log_f).T
    is_own = y[:, None] == jnp.arange(len(shared.is_small))[None, :]
    is_far = is_own & (shared.is_small[None, :] | ~(whole.is_precise & own.is_precise)[:, None])
    effective = jnp.where(is_far | ~jnp.isfinite(shift), 0, mean.effective)
    weak = ~(effective >= MIN_BEFORE_CLOSED_FORM)
    error = error_of_normal_mean(effective, shared.classes.densities.deviation.shape[1], jnp)
    return jnp.where(weak, np.nan, mean.log_f + shift), error, weak.any(axis=1)


def folds_on_device(
    draws: EllipticalDraws, closed_form: ClosedForm, conjugate: ConjugateFit, progress: Progress
) -> tuple[Likelihood, Distance]:
    data = conjugate.data
    as_they_are = unscaled(0, data.d)
    shape = (data.n, data.n_classes)
    log_f, error = np.empty(shape), np.zeros(shape, np.float32)
    on_host = np.zeros(data.n, bool)
    ((_, _, densities),) = draws.densities(data.rows[:1])
    classes, whole = (
        NormalClasses.of(densities, closed_form),
        Posteriors.of(closed_form, as_they_are),
    )
    by_prior = list(conjugate.under_own_priors(progress))
    advance = stage(progress, "likelihood", data.n)
    for some in by_prior:
        if some.posteriors is None or len(some.columns) < data.d:
            log_f[some.rows], on_host[some.rows] = np.nan, True
            continue
        for batch, within in enumerate(indices_by(some.batch, len(some.posteriors.df))):
            index = some.rows[within]
            own = Posteriors.of(some.posteriors.take((batch,)), as_they_are)
            shared = _Shared(classes, whole, own, LARGE_FOLD * data.counts <= 1)
            rows = (split(data.rows.take(index, axis=0)), data.y[index], np.ones(len(index), bool))
            log_f[index], error[index], on_host[index] = engine.map_rows(
                _tile_of_folds, rows, shared, classes.row_bytes(), 8 * data.n_classes, advance, True
            )

    unsettled = np.flatnonzero(on_host)
    on_host[evenly_spaced(data.n, MOST_REFERENCE_ROWS)] = True
    exact = left_out(conjugate, (some.at(on_host[some.rows]) for some in by_prior))
    status = np.zeros(shape, np.int8)
    weak = np.isnan(log_f[unsettled])
    log_f[unsettled] = np.where(weak, exact.log_f[unsettled], log_f[unsettled])
    status[unsettled] = weak * CLOSED_FORM
    return Likelihood(log_f, status, error, repaired=True), exact.distance
