"""How far the paper's choice of b would move in another sample of rows, by the bootstrap.

A replicate only weighs the rows anew, so its rates are one product with where they change. It needs
those only at the few b whose rate could become the chosen one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jsetclass._arrays import Labels
from jsetclass._choices import COVERAGE
from jsetclass._groups import Groups
from jsetclass.tuning._intervals import Intervals
from jsetclass.tuning._rule import Rule
from jsetclass.tuning._sorted import Steps

REPLICATES = 200
LEVEL = 0.95
# More groups than this are drawn in bundles, which changes little.
MOST_UNITS = 1000
MOST_STEPS = 200
# A rate moves by no more standard errors than this.
REACH = 5


class Bootstrap(NamedTuple):
    """Each row's ``group`` and ``unit``, and how often each replicate draws each unit."""

    group: Int[np.ndarray, "n"]
    unit: Int[np.ndarray, "n"]
    draws: Float[np.ndarray, "units R"]

    @classmethod
    def of(cls, n: int, groups: Groups) -> "Bootstrap":
        rng, group = np.random.default_rng(0), np.arange(n) if groups is None else groups
        count = min(int(group.max()) + 1, MOST_UNITS)
        draws = rng.multinomial(count, np.full(count, 1 / count), REPLICATES)
        unit = rng.permutation(group.max() + 1)[group] % count
        return cls(group, unit, np.ascontiguousarray(draws.T, float))

    def _rates(self, intervals: Intervals, weight: np.ndarray, b: np.ndarray) -> np.ndarray:
        """(B, R). The rows that earn the reward change at their interval's two ends."""
        start, stop = (np.searchsorted(b, end, "right") for end in intervals)
        count, places = len(self.draws), np.append(start, np.maximum(start, stop))
        cells = places * count + np.tile(self.unit, 2)
        changes = np.bincount(cells, np.append(weight, -weight), (len(b) + 1) * count)
        earned = np.cumsum(sparse.csr_array(changes.reshape(-1, count)[:-1]) @ self.draws, axis=0)
        total = np.einsum("u,ur->r", np.bincount(self.unit, weight, count), self.draws)
        return 1 - earned / np.maximum(total, 1e-300)

    def interval(
        self, intervals: Intervals, steps: Steps, y: Labels, weight: np.ndarray, rule: Rule
    ) -> tuple[float, float]:
        """``weight`` is that of a row of each class, which it keeps in every replicate."""
        ends = steps.ends[np.append(True, np.diff(steps.ends) > 0)]
        rates, covers = steps.rates(weight, ends), rule.criterion in COVERAGE
        target, share = (
            rule.delta if covers else rates.min(),
            np.sum(self._by_group(weight[y]) ** 2),
        )
        reach = REACH * np.sqrt(share * max(target, share))
        near = np.flatnonzero(rates <= target + reach)
        first = np.searchsorted(rates, target - reach) if covers else near[0]
        places = np.linspace(max(first - 1, 0), min(near[-1] + 1, len(ends) - 1), MOST_STEPS)
        b = ends[np.unique(places.round().astype(int))]
        rates = self._rates(intervals, weight[y], b)
        is_chosen = rates <= (rule.delta if covers else rates.min(axis=0)) + 1e-12
        last = (is_chosen * np.arange(len(b))[:, None]).max(axis=0)
        # Any b of a best plateau would do.
        low = b[last] if covers else b[np.maximum(is_chosen.argmax(axis=0) - 1, 0)]
        tail = round((1 - LEVEL) / 2 * REPLICATES)
        return float(np.sort(low)[tail - 1]), float(np.sort(b[last])[-tail])

    def _by_group(self, weight: Float[np.ndarray, "n"]) -> Float[np.ndarray, "groups"]:
        return np.bincount(self.group, weight)
