"""The paper's two rules for b, the conformal rules, and the best (a, b): all exact."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jsetclass import _checks as checks
from jsetclass._arrays import Array, Blocks, Labels
from jsetclass.metrics import CRITERIA, class_counts, row_weights
from jsetclass.tuning._curve import breakpoints, missed_share
from jsetclass.tuning._intervals import Intervals, summarise

GUARANTEES = (None, "marginal", "per_class")
COVERAGE = CRITERIA[2:]

# A chosen b keeps this relative distance from every threshold: eight units in float32's last
# place, so that rounding in ``decide`` cannot move a row to the other side.
MARGIN = 2.0**-20
# Leaves room for a = eps * b below float32's largest number.
LARGEST_COST = 1e37
SAME_RATE = 1e-12


class Choice(NamedTuple):
    """Chosen costs, and the criterion's non-reward rate at them.

    With ``guarantee="per_class"``, ``a`` and ``b`` are (N,). ``plateau`` is the interval (low,
    high] of b with that same rate. ``unbounded`` says that every larger b would do as well.
    A rate that b was chosen to minimise flatters; the estimators report it cross-fitted.
    """

    a: Any
    b: Any
    non_reward: float
    plateau: tuple[Any, Any]
    unbounded: bool


class Rule(NamedTuple):
    """Where rows are not independent, ``alike`` of them are worth one independent row."""

    eps: float
    criterion: str
    delta: float
    guarantee: str | None
    alike: float = 1.0


def checked_rule(eps: Any, criterion: Any, delta: Any, guarantee: Any) -> Rule:
    checks.one_of("criterion", criterion, CRITERIA)
    checks.one_of("guarantee", guarantee, GUARANTEES)
    if guarantee and criterion not in COVERAGE:
        raise ValueError(
            f"criterion={criterion!r} minimises a rate, so it has no guarantee={guarantee!r}; "
            "use criterion='covered' or 'block_covered', or guarantee=None"
        )
    return Rule(
        checks.scalar("eps", eps, low=0), criterion, checks.share("delta", delta), guarantee
    )


def rows_needed(rule: Rule) -> int:
    """The fewest rows with which a guarantee can leave a class out."""
    return math.ceil(rule.alike * (1 / rule.delta - 1) - 1e-9)


def too_few_rows(rule: Rule, counts: Int[Array, "N"], names: Any) -> str | None:
    """A warning, if the guarantee can only be kept by never leaving a class out."""
    needed = rows_needed(rule)
    opening = f"guarantee={rule.guarantee!r} at delta={rule.delta:g} needs at least {needed} rows"
    remedy = "add rows or raise delta"
    if rule.alike > 1:
        remedy += f" (here {rule.alike:.3g} rows are worth one; with groups, add groups)"
    if rule.guarantee == "marginal" and counts.sum() < needed:
        return f"{opening} but has {counts.sum()}, so every set holds every class; {remedy}"
    short = [
        f"{name} ({count})" for name, count in zip(names, counts, strict=True) if count < needed
    ]
    if rule.guarantee == "per_class" and short:
        listed = ", ".join(short[:10]) + (f" and {len(short) - 10} more" if len(short) > 10 else "")
        return f"{opening} a class. These have fewer and are in every set: {listed}; {remedy}"
    return None


def _just_below(limit: float, ends: np.ndarray) -> float:
    """The largest b under ``limit`` that is clear of all the sorted ``ends``."""
    b = limit * (1 - MARGIN)
    for end in ends[: np.searchsorted(ends, limit)][:-33:-1]:
        if end < b * (1 - MARGIN / 2):
            break
        b = min(b, end * (1 - MARGIN))
    return b


def _past_the_end(last: float, eps: float) -> float:
    # At a >= 1 no runner-up enters, so a larger b would change nothing within a block.
    return max(2 * last, 1.0, 1 / eps if eps else 0.0)


def _largest_with(limit: float, thresholds: np.ndarray, eps: float) -> tuple[float, float]:
    """A b just under ``limit``, and the threshold before it."""
    ends = breakpoints(thresholds)
    b = _just_below(limit, ends) if limit < np.inf else _past_the_end(ends[-2], eps)
    b = min(b, LARGEST_COST / max(eps, 1))
    return b, float(ends[max(int(np.searchsorted(ends, b)) - 1, 0)])


def coverage_limit(thresholds: np.ndarray, weight: Float[Array, "n"], rule: Rule) -> float:
    """The largest cost that loses at most delta of the rows.

    A guarantee counts the new row among them, as lost.
    """
    delta = rule.delta
    n = len(thresholds)
    if rule.guarantee or np.ptp(weight) <= SAME_RATE * weight.max():
        may_lose = delta * (n + rule.alike) - rule.alike if rule.guarantee else delta * n
        rank = min(math.floor(may_lose + 1e-9) + 1, n)
        return float(np.partition(thresholds, rank - 1)[rank - 1]) if rank > 0 else 0.0
    order = np.argsort(thresholds)
    lost = np.cumsum(weight[order], dtype=np.longdouble)
    return float(
        thresholds[order[min(int(np.searchsorted(lost, delta + SAME_RATE)), len(order) - 1)]]
    )


def _minimise(
    low: np.ndarray, high: np.ndarray, weight: Float[Array, "n"], eps: float
) -> tuple[float, float, float]:
    """A b well inside the widest of the best plateaus, and that plateau's ends."""
    ends = breakpoints(low[low < high], high[low < high])
    rate = missed_share(low, high, weight, ends)
    changes = np.append(np.abs(np.diff(rate)) > SAME_RATE, True)
    right = ends[changes]
    rate = rate[changes]
    left = np.append(0.0, right[:-1])
    # A plateau no wider than rounding is an artefact of it, and no b could be trusted to hit it.
    usable = ((right > left * (1 + 4 * MARGIN)) | (right == 0)) & (
        left < LARGEST_COST / max(eps, 1) / 2
    )
    best = np.flatnonzero(usable & (rate <= rate[usable].min() + SAME_RATE))
    with np.errstate(divide="ignore"):
        width = np.where(right[best] > 0, right[best] / np.where(right[best] > 0, left[best], 1), 0)
    lower = float(left[best[np.argmax(width)]])
    upper = float(right[best[np.argmax(width)]])
    if upper == np.inf:
        b = _past_the_end(lower, eps)
    else:
        b = math.sqrt(lower * upper) if lower else upper / 2
        # Near b = 1 a set is rarely empty or crowded, so stay there if it is well inside too.
        b = float(np.clip(1.0, min(2 * lower, b), max(upper / 2, b)))
    return min(b, LARGEST_COST / max(eps, 1)), lower, upper


def choose(intervals: Intervals, y: Labels, blocks: Blocks, rule: Rule, weights: Any) -> Choice:
    """Apply a checked rule to rows that are already reduced to intervals."""
    low, high = (ends[CRITERIA.index(rule.criterion)] for ends in intervals)
    weight = row_weights(weights, y, len(blocks))
    if rule.guarantee == "marginal" and np.ptp(weight) > 1e-6 * weight.max():
        raise ValueError(
            "guarantee='marginal' counts every row alike, which these weights do not; "
            "use weights='observation', or guarantee='per_class', which holds under any weights"
        )
    b: Any
    lower: Any
    upper: Any
    if rule.criterion not in COVERAGE:
        b, lower, upper = _minimise(low, high, weight, rule.eps)
    elif rule.guarantee == "per_class":
        by_class = np.split(high[np.argsort(y)], np.cumsum(class_counts(y, len(blocks)))[:-1])
        upper = np.array([coverage_limit(own, weight, rule) for own in by_class])
        if rule.criterion == "block_covered":
            # Any class of the block can cover it, so all take the cost of the most demanding.
            upper = np.array([upper[blocks == block].min() for block in blocks])
            by_class = [high[blocks[y] == block] for block in blocks]
        b, lower = np.array(
            [_largest_with(*pair, rule.eps) for pair in zip(upper, by_class, strict=True)]
        ).T
    else:
        upper = coverage_limit(high, weight, rule)
        b, lower = _largest_with(upper, high, rule.eps)
    at_row = b[y] if np.ndim(b) else b
    rate = weight[~((low < at_row) & (at_row <= high))].sum(dtype=np.longdouble)
    return Choice(
        rule.eps * b, b, round(float(rate), 15), (lower, upper), bool(np.any(upper == np.inf))
    )


def choose_b(
    proba: Any,
    y: Any,
    blocks: Any,
    eps: float,
    criterion: str,
    delta: float = 0.05,
    weights: Any = None,
    guarantee: str | None = None,
) -> Choice:
    """Choose b, with a = eps * b.

    Args:
        criterion: ``"exact"`` and ``"within_block"`` minimise their non-reward rate.
            ``"covered"`` and ``"block_covered"`` take the largest b whose rate is at most
            ``delta``.
        guarantee: ``None`` is the paper's rule, which covers slightly too little on new rows.
            ``"marginal"`` and ``"per_class"`` are split conformal: on held-out rows they cover at
            least 1 - delta of new rows, overall or of each class.

    >>> proba = [[0.8, 0.2], [0.6, 0.4], [0.3, 0.7], [0.6, 0.4]]
    >>> round(choose_b(proba, [0, 0, 1, 1], [0, 1], 0.5, "covered", delta=0.25).b, 4)
    1.5
    """
    rule = checked_rule(eps, criterion, delta, guarantee)
    rows, partition = summarise(proba, y, blocks)
    choice = choose(rows.on_ray(rule.eps), rows.y, partition.index, rule, weights)
    counts = class_counts(rows.y, len(partition.index))
    if message := too_few_rows(rule, counts, [f"class {i}" for i in range(len(counts))]):
        checks.warn(message)
    return choice


def best_costs(
    proba: Any, y: Any, blocks: Any, criterion: str = "exact", weights: Any = None
) -> Choice:
    """The (a, b) with the least non-reward rate over all a, b >= 0.

    The search is one-dimensional: ``"within_block"`` is best at a = 0, where a block comes whole,
    and ``"exact"`` at any a > 1/2, where no runner-up enters. This returns a = 1 for it.
    """
    checks.one_of("criterion", criterion, CRITERIA[:2])
    rows, partition = summarise(proba, y, blocks)
    a = 1.0 if criterion == "exact" else 0.0
    rule = Rule(eps=0.0, criterion=criterion, delta=0.5, guarantee=None)
    return choose(rows.at_fixed(a), rows.y, partition.index, rule, weights)._replace(a=a)


def true_class_probability(proba: Any, y: Any) -> tuple[np.ndarray, np.ndarray, int]:
    proba = checks.probabilities(proba)
    y = checks.labelled("proba", proba, y)
    return proba[np.arange(len(y)), y].astype(np.float64), y, proba.shape[1]


def choose_c(
    proba: Any, y: Any, delta: float = 0.05, weights: Any = None, guarantee: str | None = None
) -> Any:
    """Example 3's c, for ``rewards.Threshold``: the delta-quantile of the true class's p.

    ``guarantee`` is as in ``choose_b``; with ``"per_class"`` the result is (N,).
    """
    rule = checked_rule(0.0, "covered", delta, guarantee)
    p, y, n_classes = true_class_probability(proba, y)
    intervals = Intervals(np.broadcast_to(-np.inf, (4, len(p))), np.broadcast_to(p, (4, len(p))))
    c = choose(intervals, y, np.arange(n_classes), rule, weights).b
    if message := too_few_rows(
        rule, class_counts(y, n_classes), [f"class {i}" for i in range(n_classes)]
    ):
        checks.warn(message)
    return c
