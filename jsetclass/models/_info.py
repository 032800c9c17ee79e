"""A cross-validation's result, and which of its rows to distrust."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import _engine as engine
from jsetclass._arrays import Array
from jsetclass._invalid import nan_unless
from jsetclass.models._chains import exact_health
from jsetclass.models._fitted import Fitted
from jsetclass.models._likelihood import DOUBTFUL, MATTERS, REACH, flat_proba, proba_error

LARGEST_ERROR = 0.02
# The standard error that is assumed of log f where a class's chains have failed. At three of them,
# one draw in 400 may carry the whole mean.
ERROR_OF_FAILED_CHAINS = 2


class Info(NamedTuple):
    """What to distrust in a cross-validation. Every field is an array, also under ``vmap``.

    Attributes:
        reliable: (n,). It is false if a probability of the row (under a flat class prior) could be
            off by 0.02, at three standard errors; if the row's fold could be neither reweighted nor
            refitted; or if a class whose chains failed their checks could move its answer.
        pareto_k: (n,), the tail of the importance weights of the row's fold, in its worst class.
            Over 0.7 they cannot be trusted. It is 0 for complete normal rows, which
            fall back on the closed form.
        r_hat: (N,), as in ``Health``. The closed form has 1.
        divergences: (N,), as in ``Health``.
        ess: (N,), as in ``Health``. The closed form has infinity.
        refitted: (n,), whether a class was drawn afresh without the row's fold.
        error: (n, N), the standard error of log f.
    """

    reliable: Bool[Array, "n"]
    pareto_k: Float[Array, "n"]
    r_hat: Float[Array, "N"]
    divergences: Int[Array, "N"]
    ess: Float[Array, "N"]
    refitted: Bool[Array, "n"]
    error: Float[Array, "n N"]


CrossValidation: TypeAlias = tuple[Float[Array, "n N"], Info]


def _reliable(by_row: tuple[Array, ...], is_poor: Bool[Array, "N"]) -> Bool[Array, "T"]:
    xp = engine.active_namespace()
    log_f, error, status, refitted = by_row
    error = xp.where(is_poor & ~refitted, xp.maximum(error, ERROR_OF_FAILED_CHAINS), error)
    proba, error = flat_proba(log_f, error, xp)
    is_precise = proba_error(proba, error, xp).max(axis=1) * REACH <= LARGEST_ERROR
    return is_precise & ~((status == DOUBTFUL) & (proba > MATTERS)).any(axis=1)


def info_of(fitted: Fitted) -> Info:
    assert fitted.left_out is not None
    found, health, xp = fitted.left_out, fitted.health, engine.active_namespace()
    log_f, no = found.log_f, xp.zeros(len(found.log_f), bool)
    if health is None:
        health, error = exact_health(log_f.shape[1], log_f.dtype), xp.zeros_like(log_f)
        reliable = xp.isfinite(log_f).all(axis=1)
    else:
        error, refitted = found.error, no[:, None] if fitted.refitted is None else fitted.refitted
        with np.errstate(all="ignore"):
            by_row = (log_f, error, found.status, refitted)
            reliable = engine.map_rows(_reliable, by_row, health.poor(), 32 * log_f.shape[1])
    by_class = (health.r_hat, health.divergences, health.ess)
    if fitted.pareto_k is None:
        return Info(reliable, no.astype(log_f.dtype), *by_class, no, error)
    return Info(reliable, fitted.pareto_k.max(axis=1), *by_class, refitted.any(axis=1), error)


def unless_invalid(is_valid: Bool[Array, ""], found: CrossValidation) -> CrossValidation:
    log_f, info = found
    return nan_unless(is_valid, log_f), info._replace(reliable=info.reliable & is_valid)
