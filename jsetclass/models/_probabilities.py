"""From log likelihoods to class probabilities."""

from typing import Any

import jax
import numpy as np
from scipy import optimize, special

from jsetclass import _checks as checks
from jsetclass._arrays import is_traced

TEMPERATURES = (0.2, 1000.0)


def _log_prior(class_prior: Any, n_classes: int) -> np.ndarray:
    if class_prior is None:
        return np.zeros(n_classes)
    with np.errstate(divide="ignore"):
        return np.log(checks.distribution("the class prior", class_prior, n_classes))


def class_proba(log_f: Any, class_prior: Any = None, temperature: float = 1.0) -> Any:
    """p_i proportional to class_prior_i * f_i^(1 / temperature); (n, N). ``None`` is flat."""
    log_f = checks.numeric("log_f", log_f)
    if is_traced(log_f, class_prior, temperature):
        prior = 1.0 if class_prior is None else jax.numpy.broadcast_to(class_prior, log_f.shape)
        return jax.nn.softmax(log_f / temperature + jax.numpy.log(prior))
    if checks.scalar("temperature", temperature) <= 0:
        raise ValueError(
            f"temperature is {temperature}; give a positive number, or 'auto' to an estimator"
        )
    # In place, since this array can be the largest of a fit.
    proba = log_f / np.float64(temperature)
    proba += _log_prior(class_prior, log_f.shape[-1])
    top = proba.max(axis=-1, keepdims=True)
    if not np.isfinite(top).all():
        row = np.flatnonzero(~np.isfinite(top))[0]
        raise ValueError(
            f"row {row} has no class with a finite likelihood and a positive prior; check both"
        )
    proba -= top
    np.exp(proba, out=proba)
    proba /= np.einsum("...i->...", proba)[..., None]  # faster than sum on a short axis
    return proba


def best_temperature(log_f: Any, y: Any, class_prior: Any = None) -> float:
    """The temperature T, from 0.2 to 1000, with the least log loss on left-out ``log_f`` (n, N).

    A normal prior on log T, with sd 1 below T = 1 and 3 above, is added to the summed loss. Without
    it, classes that are never confused would drive T to its bound.
    """
    log_f = checks.numeric("log_f", log_f)
    y = checks.labelled("log_f", log_f, y)
    log_prior = _log_prior(class_prior, log_f.shape[1])
    own = log_f[np.arange(len(y)), y]
    # A row whose own class is ruled out has the same infinite loss at every temperature.
    possible = np.isfinite(own + log_prior[y])
    gap = log_f[possible] - own[possible, None]

    def loss(log_temperature: float) -> float:
        by_row = special.logsumexp(gap / np.exp(log_temperature) + log_prior, axis=1)
        return by_row.sum() + (log_temperature / (1 if log_temperature < 0 else 3)) ** 2 / 2

    best = optimize.minimize_scalar(loss, bounds=np.log(TEMPERATURES), method="bounded").x
    return float(np.exp(best)) if loss(best) < loss(0.0) - 1e-6 else 1.0
