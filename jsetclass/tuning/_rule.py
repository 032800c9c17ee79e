"""What a rule for b asks and gives, and where within a range of equally good b it settles."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import _checks as checks
from jsetclass._arrays import Array, is_traced
from jsetclass.metrics import CRITERIA
from jsetclass.rewards._adaptive import NEARLY_NOTHING
from jsetclass.tuning._allowance import fewest_rows

GUARANTEES = ("auto", None, "marginal", "per_class")
COVERAGE = CRITERIA[2:]

# A chosen b keeps this relative distance from every threshold: eight units in float32's last
# place, so that rounding in ``decide`` cannot move a row to the other side.
MARGIN = 2.0**-20
# Leaves room for a = eps * b below float32's largest number.
LARGEST_COST = 1e37
SAME_RATE = 1e-12
# A b steps down past at most this many thresholds that crowd just under its limit.
MOST_STEPS = 32
UNEQUAL_WEIGHTS = (
    "guarantee='marginal' counts every row alike, which these weights do not; "
    "use weights='observation', guarantee='auto', or guarantee='per_class'"
)


class Choice(NamedTuple):
    """Chosen costs, and the criterion's non-reward rate at them.

    The fields are plain numbers, or arrays under ``jit`` and ``vmap``.

    Attributes:
        a: the cost of an extra class from the true block. With ``guarantee="per_class"`` it is
            (N,).
        b: the cost of a class from another block, in the same shape.
        non_reward: the share of rows that miss the criterion. A rate that b was chosen to minimise
            is too low for new rows, so the estimators report it cross-fitted.
        plateau: the ends of the interval (low, high] of b that has the same rate.
        unbounded: whether every larger b would do as well.
    """

    a: Any
    b: Any
    non_reward: Any
    plateau: tuple[Any, Any]
    unbounded: Any


class Rule(NamedTuple):
    """How b is to be chosen.

    Attributes:
        guarantee: ``"auto"`` is ``"marginal"`` for rows of any weight, with one b for all classes.
        design_effect: where rows are not independent, how many are worth one independent row.
        class_delta: the most that any one class may miss.
        is_mass: whether b is 1 / c, of adaptive sets.
    """

    eps: float
    criterion: str
    delta: float
    guarantee: str | None
    design_effect: float = 1.0
    confidence: float | None = None
    class_delta: float | None = None
    is_mass: bool = False

    def clearance(self, threshold: Any) -> Any:
        """How far b must stay from a threshold. A mass near 1 is known to far more digits."""
        if not self.is_mass:
            return MARGIN * threshold
        rest = np.abs(threshold - 1)
        return np.where(rest < NEARLY_NOTHING / 2, MARGIN * rest + 2.0**-50, MARGIN * threshold)


def checked_rule(
    eps: Any, criterion: Any, delta: Any, guarantee: Any, confidence: Any = None
) -> Rule:
    """A ``confidence`` with no guarantee is one of marginal coverage."""
    checks.one_of("criterion", criterion, CRITERIA)
    checks.one_of("guarantee", guarantee, GUARANTEES)
    if guarantee == "auto" and (criterion not in COVERAGE or confidence is not None):
        guarantee = None
    if confidence is not None:
        if is_traced(confidence):
            raise ValueError("confidence is traced; give a plain number, also under jit")
        confidence = checks.share("confidence", confidence, example=0.9)
        if criterion not in COVERAGE:
            raise ValueError(
                f"criterion={criterion!r} minimises a rate, so it has no confidence={confidence}; "
                "use criterion='covered' or 'block_covered', or confidence=None"
            )
        guarantee = guarantee or "marginal"
    if guarantee and criterion not in COVERAGE:
        raise ValueError(
            f"criterion={criterion!r} minimises a rate, so it has no guarantee={guarantee!r}; "
            "use criterion='covered' or 'block_covered', or guarantee='auto'"
        )
    eps = checks.scalar("eps", eps, low=0)
    return Rule(eps, criterion, checks.share("delta", delta), guarantee, confidence=confidence)


def rows_needed(rule: Rule) -> int:
    """The fewest rows with which a guarantee can leave a class out."""
    return fewest_rows(rule.delta, rule.confidence, rule.design_effect)


def too_few_rows(rule: Rule, counts: Int[Array, "N"], names: Any) -> str | None:
    """A warning, if the guarantee can only be kept by never leaving a class out."""
    needed = rows_needed(rule)
    kind = f"guarantee={rule.guarantee!r}" if rule.guarantee == "per_class" else "a guarantee"
    asked = f"{kind} at delta={rule.delta:g}"
    remedy = "add rows or raise delta"
    if rule.confidence is not None:
        asked += f" and confidence={rule.confidence:g}"
        remedy = "add rows, raise delta or lower the confidence"
    opening = f"{asked} needs at least {needed} rows"
    if rule.design_effect > 1:
        remedy += f" (here {rule.design_effect:.3g} rows are worth one; with groups, add groups)"
    if rule.guarantee in ("auto", "marginal") and counts.sum() < needed:
        return f"{opening} but has {counts.sum()}, so every set holds every class; {remedy}"
    short = [
        f"{name} ({count})" for name, count in zip(names, counts, strict=True) if count < needed
    ]
    if rule.guarantee == "per_class" and short:
        listed = ", ".join(short[:10]) + (f" and {len(short) - 10} more" if len(short) > 10 else "")
        return f"{opening} a class. These have fewer and are in every set: {listed}; {remedy}"
    return None


def too_heavy(rule: Rule, weight: Float[Array, "N"]) -> Bool[np.ndarray, "N"]:
    """The classes of which one missed row would break the guarantee, by the ``weight`` of a row.

    A new row that weighs w is missed for w / (1 + w) of the rate, even if no tuning row is.
    """
    weight = rule.design_effect * np.asarray(weight)
    return weight / (1 + weight) > rule.delta + 1e-9


def largest_cost(eps: Any, xp: ModuleType) -> Any:
    return LARGEST_COST / xp.maximum(eps, 1)


def past_the_end(last: Any, eps: Any, xp: ModuleType) -> Any:
    """A b beyond the ``last`` threshold."""
    # At a >= 1 no runner-up enters, so a larger b would change nothing within a block.
    return xp.maximum(2 * last, 1 / xp.where(eps > 0, xp.minimum(eps, 1), 1))


def is_usable(lower: Any, upper: Any, eps: Any, xp: ModuleType) -> Any:
    """A plateau no wider than rounding is an artefact of it, and no b is sure to hit it."""
    wide = (upper > lower * (1 + 4 * MARGIN)) | (upper == 0)
    return wide & (lower < largest_cost(eps, xp) / 2)


def log_width(lower: Any, upper: Any, xp: ModuleType) -> Any:
    with np.errstate(all="ignore"):
        return xp.where(upper > 0, xp.log(upper) - xp.log(lower), -1)


def well_inside(lower: Any, upper: Any, eps: Any, xp: ModuleType) -> Any:
    """A b in the plateau (lower, upper]."""
    has_ends = (lower > 0) & (upper < np.inf)  # elsewhere a root would have no gradient
    low, high = (xp.sqrt(xp.where(has_ends, end, 1)) for end in (lower, upper))
    middle = xp.where(has_ends, low * high, upper / 2)
    # Near b = 1 a set is rarely empty or crowded, so stay there if it is well inside too.
    b = xp.clip(1.0, xp.minimum(2 * lower, middle), xp.maximum(upper / 2, middle))
    b = xp.where(upper == np.inf, past_the_end(lower, eps, xp), b)
    return xp.minimum(b, largest_cost(eps, xp))
