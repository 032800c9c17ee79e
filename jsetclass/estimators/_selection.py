"""Example 5 whole: samples from several populations in, the best one or "too close to call" out."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jsetclass._arrays import ArrayLike
from jsetclass.models import best_population_proba
from jsetclass.rewards import IndifferenceZone


class Selection(NamedTuple):
    """``best`` is the leader's name or number, or ``None``.

    The last of ``proba`` is that none leads.
    """

    best: Any
    proba: np.ndarray

    def __str__(self) -> str:
        if self.best is None:
            return f"too close to call (no clear leader: p = {self.proba[-1]:.2f})"
        return f"{self.best} is best (p = {self.proba[:-1].max():.2f})"


def best_population(
    samples: Mapping[Any, ArrayLike] | Sequence[ArrayLike],
    margin: float,
    r: float = 1.0,
    *,
    sd: ArrayLike = 1.0,
    prior_mean: ArrayLike = 0.0,
    prior_sd: ArrayLike | None = None,
) -> Selection:
    """Name the normal population whose mean leads all others by a margin, or abstain (Example 5).

    Args:
        samples: the observations of each of N populations, by name or in a list.
        margin: the lead that a mean must have over all others.
        r: the reward for rightly abstaining, against 1 for naming the true leader.
        sd: the known standard deviation of one observation: one number, or (N,).
        prior_mean: the centre of each mean's normal prior: one number, or (N,).
        prior_sd: that prior's standard deviation. ``None`` is the flat prior.

    Returns:
        A pair that prints as a sentence. ``best`` is the leader's name or number, or ``None``.
        ``proba`` (N + 1,) is as in ``models.best_population_proba``.

    Examples:
        >>> print(best_population({"old": [0.1, -0.3, 0.2], "new": [2.4, 1.9, 2.6]}, margin=0.5))
        new is best (p = 0.99)
    """
    groups = samples if isinstance(samples, Mapping) else dict(enumerate(samples))
    proba = best_population_proba(list(groups.values()), margin, sd, prior_mean, prior_sd)
    chosen = np.flatnonzero(IndifferenceZone(r).decide(proba))
    return Selection(list(groups)[chosen[0]] if chosen.size else None, proba)
