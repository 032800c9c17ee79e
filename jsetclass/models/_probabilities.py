"""From log likelihoods to class probabilities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, ArrayLike, Proba, is_traced, namespace
from jsetclass._invalid import is_class, nan_unless


def log_prior_of(class_prior: Any, n_classes: int) -> Float[Array, "N"]:
    """``None`` is flat."""
    if class_prior is None:
        return np.zeros(n_classes)
    with np.errstate(divide="ignore"):
        prior = checks.distribution("the class prior", class_prior, n_classes)
        return namespace(prior).log(prior)


def _softmax(log_f: Float[Array, "*n N"], shared: tuple[Array, Array]) -> Proba:
    (log_prior, temperature), xp = shared, log_f.__array_namespace__()
    # NumPy is slow along a short axis, so each class's values then lie together.
    score = (
        np.array(log_f, float, order="F" if log_f.shape[-1] < engine.WIDE else "C")
        if xp is np
        else log_f
    )
    score /= temperature
    score += log_prior
    top = score if xp is np else lax.stop_gradient(score)
    score -= engine.unfused(top.max(axis=-1, keepdims=True))
    weight = xp.exp(score)
    weight /= engine.unfused(weight.sum(axis=-1, keepdims=True))
    return weight


def _softmax_of_one(_: None, shared: tuple[Float[Array, "N"], Any]) -> Proba:
    return _softmax(*shared)


def _of_numpy_rows(log_f: np.ndarray, shared: tuple[Array, float]) -> Proba:
    rows = log_f.reshape(-1, log_f.shape[-1])
    with np.errstate(invalid="ignore"):
        proba = engine.map_rows(_softmax, rows, shared, 16 * rows.shape[1], using="numpy")
    if (impossible := np.isnan(proba[:, 0])).any():
        raise ValueError(
            f"row {impossible.argmax()} has no class with a finite likelihood and a positive "
            "prior; check both"
        )
    return proba.reshape(log_f.shape)


def _recounted(rows: tuple[Any, Any], shared: tuple[Any, Any]) -> Float[Array, "n N"]:
    """Each row's log f, lowered in its own class as much as one row less lowers that prior."""
    (log_f, y), (counts, temperature) = rows, shared
    xp = namespace(log_f, y, counts, temperature)
    at_least_one = xp.maximum(counts, 1)
    change = temperature * xp.log(xp.maximum(counts - 1, 1) / at_least_one)
    is_own = y[:, None] == np.arange(len(counts))[None]
    return xp.where(is_own, log_f + change[None].astype(log_f.dtype), log_f)


def _without_own_rows(log_f: Array, counts: Any, temperature: Any, y: Any) -> Float[Array, "n N"]:
    if counts is None:
        raise ValueError("left_out needs the classes' counts of rows; give them as class_prior")
    y = checks.labelled("log_f", log_f, y, allow_no_rows=True)
    checks.distribution("the class prior", counts, log_f.shape[1])
    counts = checks.numeric("the class prior", counts)
    if not is_traced(counts) and (counts != counts.round()).any():
        raise ValueError(
            f"class_prior holds {counts[counts != counts.round()][0]:g}, but left_out takes a row "
            "out of a count; give the classes' numbers of rows, or for fixed shares no left_out"
        )
    shared = (counts, checks.scalar("temperature", temperature))
    if not engine.is_resident(log_f) and not is_traced(y, shared):
        return _recounted((log_f, y), shared)
    found = engine.in_place(_recounted, (), (log_f, y), shared, by_row=True)
    return nan_unless(is_class(y, len(counts))[:, None], found) if is_traced(y) else found


def class_proba(
    log_f: ArrayLike,
    class_prior: ArrayLike | None = None,
    temperature: float | Array = 1.0,
    *,
    left_out: ArrayLike | None = None,
) -> Array:
    """Class probabilities by Bayes' rule: p_i is proportional to class_prior_i * f_i^(1 / T).

    It works under ``jit`` and ``vmap``, and a ``jax.Array`` stays on its devices.

    Args:
        log_f: log likelihoods, or a network's logits, (n, N).
        class_prior: how common each class is, (N,). It need not sum to 1. ``None`` is flat.
        temperature: T. A value over 1 makes the probabilities less sure.
        left_out: for the rows of a cross-validation, their class numbers (n,). ``class_prior`` is
            then the classes' counts of rows, and each row is taken out of its own class's count.
            Otherwise the prior has seen the row, which flatters rare classes. A class of one row
            keeps that count.

    Returns:
        Probabilities (n, N).

    Examples:
        >>> class_proba(np.log([[0.2, 0.2]]), class_prior=[3, 1]).round(2).tolist()
        [[0.75, 0.25]]
        >>> class_proba(np.log([[0.2, 0.2]]), [3, 2], left_out=[0]).round(2).tolist()
        [[0.5, 0.5]]
    """
    log_f = checks.numeric("log_f", log_f, stay=True)
    if left_out is not None:
        log_f = _without_own_rows(log_f, class_prior, temperature, left_out)
    if is_traced(log_f, class_prior, temperature):
        prior = 1.0 if class_prior is None else jnp.asarray(class_prior)
        with jax.numpy_rank_promotion("allow"):
            temperature = nan_unless(jnp.greater(temperature, 0), jnp.asarray(temperature, float))
            return _softmax(jnp.asarray(log_f), (jnp.log(prior), temperature))
    if (temperature := checks.scalar("temperature", temperature)) <= 0:
        raise ValueError(
            f"temperature is {temperature}; give a positive number, or 'auto' to an estimator"
        )
    shared = (log_prior_of(class_prior, log_f.shape[-1]), temperature)
    if isinstance(log_f, jax.Array):
        if log_f.ndim == 1:
            proba = engine.in_place(_softmax_of_one, (), None, (log_f, shared))
        else:
            proba = engine.in_place(_softmax, (), log_f, shared, by_row=True)
        if checks.passes_on_device(jnp.isfinite, proba):
            return proba
    return _of_numpy_rows(np.asarray(log_f), shared)
