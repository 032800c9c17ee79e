"""The mass c of adaptive sets. With b = 1 / c they shrink as b grows, so the rules for b apply."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, ArrayLike, Labels, Proba, is_traced, namespace
from jsetclass._choices import Guarantee
from jsetclass.rewards import Adaptive
from jsetclass.rewards._adaptive import NEARLY_NOTHING, mass_ahead
from jsetclass.rewards._ranking import Partition, descending, falling, laid_out, place_of, rounded
from jsetclass.tuning._choose import chosen
from jsetclass.tuning._intervals import Intervals
from jsetclass.tuning._rule import LARGEST_COST, Rule, checked_rule


def mass_at(b: Any, xp: ModuleType = np) -> Any:
    return 1 / xp.maximum(b, 1 / LARGEST_COST)


def _largest_b(ahead: Array, rest: Array, n_classes: int) -> Any:
    """Near 1, it gives minus what the mass lacks of 1 instead."""
    xp = namespace(ahead)
    # A runner-up has at least 1 / N ahead of it, so every smaller mass keeps one class alone.
    return xp.where(rest < NEARLY_NOTHING, -rest, 1 / xp.maximum(ahead, 0.5 / n_classes))


def _of_every_class(proba: Proba, shared: tuple[float, int]) -> Float[Array, "T N"]:
    ordered, place = descending(proba)
    by_place = _largest_b(*mass_ahead(ordered, *shared), proba.shape[1])
    return engine.column_at(by_place[:, None], place)


def _of_own_class(rows: tuple[Proba, Labels, Any], shared: tuple[float, int]) -> Float[Array, "T"]:
    """A ``share`` of the class's own probability may count too, and then so does its penalty."""
    proba, (y, share) = laid_out(rows[0]), rows[1:]
    place = place_of(proba, y) + (share is not None)
    ahead, rest = (engine.column_at(own, place) for own in mass_ahead(falling(proba), *shared))
    if share is not None:
        spared = (1 - share).astype(proba.dtype) * engine.column_at(proba, y)
        ahead, rest = ahead - spared, rest + spared
    return _largest_b(ahead, rest, proba.shape[1])


def adaptive_thresholds(
    proba: Proba, reward: Adaptive, y: Labels | None = None, share: Any = None
) -> Float[Array, "n *N"]:
    """The largest b at which each class is in the set, or each row's class ``y``."""
    shared, size = rounded((reward.penalty, reward.free)), 32 * proba.shape[1]
    if y is None:
        found = engine.map_rows(_of_every_class, proba, shared, size, using="jax").astype(float)
    else:
        found = engine.map_rows(_of_own_class, (proba, y, share), shared, size).astype(float)
    return namespace(found).where(found > 0, found, 1 / (1 + found))


@dataclass(frozen=True)
class _UpToMass:
    """Each row's interval of b. Equal settings compare equal, and so compile once."""

    penalty: float
    free: int
    seed: int | None

    def __call__(self, rows: tuple[Proba, Labels], partition: Partition, rule: Rule) -> Intervals:
        xp, share = engine.active_namespace(), None
        proba, y = map(xp.asarray, rows)
        if self.seed is not None:
            share = xp.asarray(1 - np.random.RandomState(self.seed).uniform(size=len(y)))
        high = adaptive_thresholds(proba, Adaptive(None, self.penalty, self.free), y, share)
        return Intervals(xp.full_like(high, -np.inf), high)


def choose_mass(
    proba: ArrayLike,
    y: ArrayLike,
    delta: float | Array = 0.05,
    weights: ArrayLike | None = None,
    guarantee: Guarantee | Literal["auto"] | None = "auto",
    *,
    penalty: float = 0.0,
    free: int = 1,
    confidence: float | None = None,
    random_state: int | None = None,
    across_hosts: bool = False,
) -> float | Array:
    """The least c at which ``rewards.Adaptive(c, penalty, free)`` misses at most ``delta``.

    It works under ``jit`` and ``vmap``. At one c the sets are MAPIE's, with its default
    ``include_last_label=True``, except that of equally probable classes we take only as many as are
    needed. Very sure probabilities need a c within a millionth of 1. A traced c in float32 cannot
    hold that, and then gives every class; fit a temperature first.

    Args:
        proba: class probabilities (n, N), of rows that the model was not fitted on.
        y: each row's true class number, (n,).
        delta: the share of rows that may be missed.
        weights: how much each class counts in a rate, (N,). By default every row counts alike.
        guarantee: as in ``choose_b``.
        penalty: as in ``rewards.Adaptive``; a plain number.
        free: as in ``rewards.Adaptive``; a plain number.
        confidence: as in ``choose_b``.
        random_state: a seed, to calibrate as MAPIE does. Its scores also hold a random part of the
            true class's own probability, which gives a larger c and covers more than was asked.
        across_hosts: if true, every process of a ``jax.distributed`` job calls this with its own
            rows, and all get the result for all rows.

    Returns:
        The mass c: one number, or (N,) with ``guarantee="per_class"``.

    Examples:
        >>> proba, y = [[0.8, 0.2], [0.6, 0.4], [0.3, 0.7], [0.6, 0.4]], [0, 0, 1, 1]
        >>> round(choose_mass(proba, y, delta=0.2), 4)
        0.6
    """
    with engine.on_all_hosts(across_hosts):
        rule = checked_rule(0.0, "covered", delta, guarantee, confidence)._replace(is_mass=True)
        reward = Adaptive(None, penalty, free)
        seed = None if random_state is None else checks.whole("random_state", random_state, 0)
        ends = _UpToMass(reward.penalty, reward.free, seed)
        b = chosen(ends, proba, y, None, rule, weights, across_hosts).b
        is_on_device = isinstance(proba, jax.Array) and not is_traced(b)
        if is_on_device and np.any(np.abs(b - 1) < NEARLY_NOTHING):  # where float32 is too coarse
            b = chosen(ends, np.asarray(proba), np.asarray(y), None, rule, weights, across_hosts).b
    return float(mass_at(b)) if isinstance(b, float) else mass_at(b, namespace(b))
