"""Example 5: which of several normal populations has the largest mean, by a margin."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from jsetclass import _checks as checks
from jsetclass._arrays import ArrayLike

KNOTS = np.array([-8.0, -3.0, 0.0, 3.0, 8.0])


def best_population_proba(
    samples: Sequence[ArrayLike],
    margin: float,
    sd: ArrayLike = 1.0,
    prior_mean: ArrayLike = 0.0,
    prior_sd: ArrayLike | None = None,
) -> np.ndarray:
    """The probability that each normal population leads all others by a margin (Example 5).

    Args:
        samples: the observations of each of N populations.
        margin: the lead that a mean must have over all others.
        sd: the known standard deviation of one observation: one number, or (N,).
        prior_mean: the centre of each mean's normal prior: one number, or (N,).
        prior_sd: that prior's standard deviation. ``None`` is the flat prior.

    Returns:
        (N + 1,), as ``rewards.IndifferenceZone`` takes it. The last is that none leads.

    Examples:
        >>> best_population_proba([[0.0], [0.0]], margin=0.0).round(3).tolist()
        [0.5, 0.5, 0.0]
    """
    samples = [checks.in_range(f"sample {i}", sample) for i, sample in enumerate(samples)]
    if len(samples) < 2 or any(sample.ndim != 1 or sample.size == 0 for sample in samples):
        raise ValueError("give two or more populations, each a list of at least one observation")
    margin = checks.scalar("margin", margin, low=0)

    def each(name: str, value: Any, positive: bool = True) -> np.ndarray:
        value = checks.in_range(name, value)
        if value.shape not in ((), (len(samples),)) or (positive and value.min() <= 0):
            raise ValueError(
                f"{name} is {value}; give one {'positive ' * positive}number, or one a population"
            )
        return value

    information = np.array([len(sample) for sample in samples]) / each("sd", sd) ** 2
    prior = 0.0 if prior_sd is None else each("prior_sd", prior_sd) ** -2.0
    total = information * [sample.mean() for sample in samples] + prior * each(
        "prior_mean", prior_mean, False
    )
    m = total / (information + prior)
    s = (information + prior) ** -0.5

    nodes, weights = np.polynomial.legendre.leggauss(20)
    leads = np.empty(len(m))
    for i in range(len(m)):
        # In population i's own units. Each rival is a step of its own width, so it gets its own
        # knots.
        step = np.delete((m - m[i] + margin) / s[i], i)[:, None]
        width = np.delete(s / s[i], i)[:, None]
        knots = np.unique(np.append(KNOTS, step + width * KNOTS).clip(KNOTS[0], KNOTS[-1]))
        half = np.diff(knots)[:, None] / 2
        z = (knots[:-1, None] + half * (1 + nodes)).ravel()
        density = np.exp(special.log_ndtr((z - step) / width).sum(axis=0) - z**2 / 2) / np.sqrt(
            2 * np.pi
        )
        leads[i] = density @ (half * weights).ravel()
    return np.append(leads, max(1 - leads.sum(), 0.0))
