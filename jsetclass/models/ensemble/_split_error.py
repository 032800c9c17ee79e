"""The Monte Carlo error that the random split into folds gives to the ensemble.

An estimate's *deviations* are a few vectors whose outer products add up to its covariance. Log f is
linear in the weights, so theirs pass to it as they are.
"""

import numpy as np
from jaxtyping import Float


def deviations_of_mean(values: Float[np.ndarray, "R *cells"]) -> Float[np.ndarray, "R *cells"]:
    """Of the mean of independent values."""
    return (values - values.mean(axis=0)) / np.sqrt(len(values) * (len(values) - 1))


def jackknife_deviations(by_fold: Float[np.ndarray, "folds M"]) -> Float[np.ndarray, "folds M"]:
    """From the weights without each fold, where there is only one split.

    That counts the chance in the rows as well as in their split, and is often five times as large.
    """
    return (by_fold - by_fold.mean(axis=0)) * np.sqrt(1 - 1 / len(by_fold))


def split_error(
    log_f: Float[np.ndarray, "n N"], deviations: Float[np.ndarray, "R n N"]
) -> Float[np.ndarray, "n N"]:
    """Only differences of log f matter, so each error is that of the lag behind the best class."""
    best = log_f.argmax(axis=1)[None, :, None]
    lag = deviations - np.take_along_axis(deviations, best, axis=2)
    return np.sqrt(np.sum(lag**2, axis=0)).astype(np.float32)
