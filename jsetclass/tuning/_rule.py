"""What a rule for b asks and gives, and where within a range of equally good b it settles."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jsetclass import _checks as checks
from jsetclass._arrays import is_traced
from jsetclass._choices import COVERAGE
from jsetclass._wording import setting
from jsetclass.metrics import CRITERIA
from jsetclass.rewards._adaptive import NEARLY_NOTHING

GUARANTEES = ("auto", None, "marginal", "per_class", "clustered", "weighted")
BY_CLASS = ("per_class", "clustered")

# A chosen b keeps this relative distance from every threshold: eight units in float32's last
# place, so that rounding in ``decide`` cannot move a row to the other side.
MARGIN = 2.0**-20
# Leaves room for a = eps * b below float32's largest number.
LARGEST_COST = 1e37
# A b steps down past at most this many thresholds that crowd just under its limit.
MOST_STEPS = 32


class Choice(NamedTuple):
    """Chosen costs, and the criterion's non-reward rate at them.

    The fields are plain numbers, or arrays under ``jit`` and ``vmap``.

    Attributes:
        a: the cost of an extra class from the true block. With a guarantee by class it is (N,),
            and with ``new_weights`` (m, 1).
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
            Under ``"weighted"`` each class has its own.
        design_effect: where rows are not independent, how many are worth one independent row.
        class_delta: the most that any one class may miss.
        is_mass: whether b is 1 / c, of adaptive sets.
    """

    eps: Any
    criterion: Any
    delta: Any
    guarantee: Any
    design_effect: float = 1.0
    confidence: float | None = None
    class_delta: float | None = None
    is_mass: bool = False

    @property
    def is_by_class(self) -> bool:
        """Whether each class gets its b from its own rows, or from those of its cluster."""
        return self.guarantee in BY_CLASS

    def clearance(self, threshold: Any) -> Any:
        """How far b must stay from a threshold. A mass near 1 is known to far more digits."""
        if not self.is_mass:
            return MARGIN * threshold
        rest = np.abs(threshold - 1)
        return np.where(rest < NEARLY_NOTHING / 2, MARGIN * rest + 2.0**-50, MARGIN * threshold)


def plain(choice: Choice, rule: Rule) -> Choice:
    """With plain numbers. So are costs by class that agree, but under a guarantee by class."""
    is_one = (
        np.ndim(choice.b) < 2
        and not rule.is_by_class
        and np.all(choice.plateau[1] == np.max(choice.plateau[1]))
    )
    found = jax.tree.map(
        lambda x: np.asarray(x, float) if np.ndim(x) and not is_one else np.ravel(x)[0].item(),
        choice,
    )
    return found._replace(non_reward=round(found.non_reward, 15))


def checked_rule(
    eps: Any,
    criterion: Any,
    delta: Any,
    guarantee: Any,
    confidence: Any = None,
    class_delta: Any = None,
    design_effect: Any = 1.0,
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
    if class_delta is not None:
        class_delta = checks.share("class_delta", class_delta, example=0.15)
    of_coverage = {"confidence": confidence, "guarantee": guarantee, "class_delta": class_delta}
    for name, value in of_coverage.items():
        if value is not None and criterion not in COVERAGE:
            unset = {name: "auto" if name == "guarantee" else None}
            raise ValueError(
                f"{setting(criterion=criterion)} minimises a rate, so it has no "
                f"{setting(**{name: value})}; use {setting(criterion='covered')} or "
                f"'block_covered', or {setting(**unset)}"
            )
    if confidence is not None:
        guarantee = guarantee or "marginal"
    eps = checks.scalar("eps", eps, low=0)
    delta, effect = checks.share("delta", delta), checks.scalar("design_effect", design_effect, 1)
    return Rule(eps, criterion, delta, guarantee, effect, confidence, class_delta)


def unequal_weights_error() -> ValueError:
    return ValueError(
        f"{setting(guarantee='marginal')} counts every row alike, which these weights do not; "
        f"use {setting(weights='observation')}, {setting(guarantee='auto')}, or "
        f"{setting(guarantee='per_class')}"
    )


def rounding_of(values: Any) -> float:
    """The share of a sum of these that may be rounding."""
    return max(2 * float(np.finfo(values.dtype).eps), 1e-12)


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
