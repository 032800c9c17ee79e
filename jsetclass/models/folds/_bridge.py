"""Meng and Wong's bridge sampling, for one row's likelihood without itself."""

import numpy as np
from jaxtyping import Float
from scipy.special import log_expit, logsumexp


def bridge(
    without: Float[np.ndarray, "L"],
    with_it: Float[np.ndarray, "M"],
    weights_without: Float[np.ndarray, "L"] | float = 0.0,
    weights_with: Float[np.ndarray, "M"] | float = 0.0,
) -> tuple[float, Float[np.ndarray, "L"], Float[np.ndarray, "M"]]:
    """The log likelihood, and the log terms of the two means whose ratio it is.

    The arguments are the row's log density under draws made without it and with it, and those
    draws' log weights. For an outlier the first set's mean is too low and the second's harmonic
    mean too high; the bridge uses their overlap.
    """
    first = weights_without - logsumexp(np.broadcast_to(weights_without, without.shape))
    second = weights_with - logsumexp(np.broadcast_to(weights_with, with_it.shape))
    sizes = np.log(len(with_it) / len(without))
    log_f = logsumexp(without + first)
    for _ in range(100):
        up = log_expit(without + sizes - log_f)
        down = log_expit(log_f - sizes - with_it)
        change = logsumexp(up + first) - logsumexp(down + second) - sizes
        log_f += change
        if abs(change) < 1e-6:
            break
    return log_f, up, down
