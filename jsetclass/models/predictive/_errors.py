"""Monte Carlo standard errors: of a mean over draws, and of the probabilities made from it."""

from types import ModuleType

import numpy as np
from jaxtyping import Float
from scipy import special

from jsetclass._arrays import Array

# Chains are cut into this many stretches. Their spread allows for autocorrelation.
BATCHES = 16
# An estimate is taken to be off by at most this many standard errors.
REACH = 3.0
# A row is doubtful if a probability of it has a larger standard error.
DOUBTFUL_ERROR = 0.01


def batch_error(excess: Float[Array, "B *cells"], xp: ModuleType) -> Float[Array, "*cells"]:
    """The standard error of the log of a mean, from each batch's share of it less its fair one."""
    return xp.sqrt(xp.sum(excess**2, axis=0) * len(excess) / (len(excess) - 1))


def _split(proba: Float[np.ndarray, "n N"]) -> tuple[np.ndarray, np.ndarray]:
    """Which class leads in each row, and 1 - p without the rounding."""
    leads = np.arange(proba.shape[1]) == proba.argmax(axis=1)[:, None]
    rest = np.where(leads, np.sum(proba * ~leads, axis=1, keepdims=True), 1 - proba)
    return leads, np.maximum(rest, np.finfo(float).tiny)


def own_error(
    proba: Float[np.ndarray, "n N"], error: Float[np.ndarray, "n N"]
) -> Float[np.ndarray, "n N"]:
    """What the ``error`` of each log likelihood does to that class's own probability.

    It is a third of the move that three standard errors would make. The slope alone would clear a
    likelihood that is far too low, since its probability is then 0.
    """
    log_odds = np.log(np.maximum(proba, np.finfo(float).tiny)) - np.log(_split(proba)[1])
    smaller = -np.abs(log_odds)
    return (special.expit(smaller + REACH * error) - special.expit(smaller)) / REACH


def proba_error(
    proba: Float[np.ndarray, "n N"], error: Float[np.ndarray, "n N"]
) -> Float[np.ndarray, "n N"]:
    """Each probability's standard error. What one class gains, the others lose in proportion."""
    leads, rest = _split(proba)
    own = own_error(proba, error)
    relative = np.where(leads, 0, own / np.maximum(rest, 0.5)) ** 2
    from_others = proba**2 * np.maximum(relative.sum(axis=1, keepdims=True) - relative, 0)
    share = np.where(leads, 0, proba) / rest[leads][:, None]
    return np.sqrt(own**2 + from_others + (share * own[leads][:, None]) ** 2)
