"""A far row's likelihood, by annealed importance sampling (Neal 2001).

A class explains an entry error best if its own missing values of that trait are far out too. No
imputation made without the row has such values, so a plain mean over them can be too low by tens in
the log, and its terms show no sign of that. Here the row starts at the class's centre and moves out
in steps, and the missing values follow it.
"""

import numpy as np
from jaxtyping import Float

from jsetclass.models.augmented.imputations._collapsed import MOST_ODDS, CollapsedChains
from jsetclass.models.augmented.imputations._imputer import Imputer
from jsetclass.models.conjugate.predictive import Estimate, weighted_mean
from jsetclass.models.data import Rows, with_constant


def annealed_mean(imputer: Imputer, rows: Rows, count: int, steps: int) -> Estimate:
    """From ``count`` imputations of a class that can be collapsed, kept ``by_row``.

    It is NaN for a row that has a trait which the class never has, or that is too far for float64.
    """
    one = imputer.one
    imputer.upto(count)
    assert imputer.imputed is not None
    log_weights = np.zeros((len(rows), count))
    done = np.zeros(len(rows), bool)
    for i, w in enumerate(with_constant(rows - one.origin)):
        if np.isnan(w[~imputer.columns]).all():
            chains = imputer.collapsed(imputer.imputed[:, :count])
            found = _log_weights(chains, w[imputer.columns], one.p - one.d, steps, imputer.rng)
            if found is not None:
                log_weights[i], done[i] = found, True
    estimate = weighted_mean(log_weights, np.zeros((1, count)))
    return Estimate(*np.where(done, estimate, np.nan))


def _log_weights(
    chains: CollapsedChains,
    row: Float[np.ndarray, "s"],
    first: int,
    steps: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "L"] | None:
    """Each chain's weight is an unbiased estimate of the row's likelihood."""
    missing = np.isnan(row)
    row = np.nan_to_num(row)
    gram = chains.gram.mean(axis=-1)
    centre = gram[:, :first] @ np.linalg.solve(gram[:first, :first], row[:first])
    at_end = chains.predictive(row[:, None], missing).position(first)
    ratio = np.clip(at_end.ratio.mean(), 1 / MOST_ODDS, None)
    if ratio > MOST_ODDS:
        return None
    # Each step lowers the log of the row's density by about as much.
    path = np.sqrt(np.expm1(np.arange(1, steps + 1) / (steps + 1) * np.log1p(ratio)) / ratio)

    log_weights = np.zeros(chains.gram.shape[-1])
    for share in path:
        w = np.repeat((centre + share * (row - centre))[:, None], len(log_weights), axis=1)
        before = chains.predictive(w, missing)
        log_weights += before.position(first).log_density()
        w[missing] = before.drawn(rng)
        chains.add(w)
        chains.run(1, rng)
        chains.remove(w)
        log_weights -= chains.predictive(w, missing).position(first).log_density()
    return log_weights + chains.predictive(row[:, None], missing).position(first).log_density()
