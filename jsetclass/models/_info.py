"""A cross-validation's result, and which of its rows to distrust."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._arrays import Array, namespace
from jsetclass.models._chains import Health
from jsetclass.models._likelihood import DOUBTFUL, MATTERS, REACH, proba_error
from jsetclass.models.montecarlo.pipeline import Estimates

LARGEST_ERROR = 0.02


class Info(NamedTuple):
    """What to distrust in a cross-validation. Every field is an array, also under ``vmap``.

    Attributes:
        reliable: (n,). It is false if any class's chains failed their checks, if the row's fold
            could be neither reweighted nor refitted, or if a probability of the row (under a flat
            class prior) could be off by 0.02, at three standard errors.
        pareto_k: (n,), the tail of the importance weights of the row's fold, in its worst class.
            Over 0.7 they cannot be trusted. It is 0 for the closed form.
        r_hat: (N,), as in ``Health``. The closed form has 1.
        divergences: (N,), as in ``Health``.
        ess: (N,), as in ``Health``. The closed form has infinity.
        refitted: (n,), whether a class was drawn afresh without the row's fold.
        error: (n, N), the standard error of log f, from the draws and from the folds' own priors.
    """

    reliable: Bool[Array, "n"]
    pareto_k: Float[Array, "n"]
    r_hat: Float[Array, "N"]
    divergences: Int[Array, "N"]
    ess: Float[Array, "N"]
    refitted: Bool[Array, "n"]
    error: Float[Array, "n N"]


CrossValidation: TypeAlias = tuple[Float[Array, "n N"], Info]


@jax.jit
def judged(found: Estimates, health: Health, correction: Any = (0.0, 0.0)) -> CrossValidation:
    """``correction`` is a term to add to log f, and that term's own error."""
    with jax.numpy_rank_promotion("allow"):
        log_f = found.log_f + correction[0]
        found = found._replace(error=jnp.hypot(found.error, correction[1]))
        proba = jax.nn.softmax(log_f)
        doubtful = ((found.status == DOUBTFUL) & (proba > MATTERS)).any(axis=1)
        is_precise = proba_error(proba, found.error, jnp).max(axis=1) * REACH <= LARGEST_ERROR
    reliable = is_precise & ~doubtful & health.reliable.all()
    by_class = (health.r_hat, health.divergences, health.ess)
    pareto_k, refitted = jnp.max(found.pareto_k, axis=1), jnp.any(found.refitted, axis=1)
    return log_f, Info(reliable, pareto_k, *by_class, refitted, found.error)


def exact_result(log_f: Float[Array, "n N"]) -> CrossValidation:
    xp = namespace(log_f)
    by_row, by_class = xp.zeros_like(log_f[:, 0]), xp.ones_like(log_f[0])
    health = (by_class, xp.zeros(len(by_class), int), np.inf * by_class)
    reliable = xp.isfinite(log_f).all(axis=1)
    return log_f, Info(reliable, by_row, *health, by_row > 0, xp.zeros_like(log_f))


def unless_invalid(is_valid: Bool[Array, ""], found: CrossValidation) -> CrossValidation:
    log_f, info = found
    return jnp.where(is_valid, log_f, np.nan), info._replace(reliable=info.reliable & is_valid)
