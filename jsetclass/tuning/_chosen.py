"""Checks a choice's rows and weights, and runs the chooser on the host or in a program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, Labels, Proba, is_traced
from jsetclass._choices import COVERAGE
from jsetclass._invalid import nan_unless
from jsetclass._wording import setting
from jsetclass.metrics._weights import weight_of_a_row
from jsetclass.rewards._adaptive import NEARLY_NOTHING
from jsetclass.rewards._hierarchy import Hierarchy
from jsetclass.rewards._ranking import Partition
from jsetclass.tuning._allowance import too_few_rows, too_heavy
from jsetclass.tuning._chooser import Chooser
from jsetclass.tuning._intervals import Intervals, checked_rows, rows_are_valid
from jsetclass.tuning._rule import Choice, Rule, plain, unequal_weights_error, well_inside

# The fields of a rule that a program takes as arguments.
NUMBERS = ("eps", "delta", "design_effect", "class_delta")

# Gives each row's interval of costs, from the checked rows, their partition and the rule.
Ends = Callable[[tuple[Proba, Labels], Partition, Rule], Intervals]


@jax.custom_jvp
def _moving_with(thresholds: Float[Array, "m"], chosen: Float[Array, "*parts"]) -> Array:
    """The ``chosen`` thresholds, each with the gradient of the row that it belongs to.

    Rows that tie share it. Stutz et al. (arXiv 2110.09192) smooth over more rows.
    """
    return chosen


@_moving_with.defjvp
def _slope_of_chosen(primals: Any, tangents: Any) -> tuple[Array, Array]:
    thresholds, chosen = primals
    is_chosen = (thresholds == chosen[..., None]) & (thresholds > 0) & (thresholds < np.inf)
    share = is_chosen / jnp.maximum(is_chosen.sum(axis=-1, keepdims=True), 1)
    return chosen, jnp.sum(share * tangents[0], axis=-1)


def _choice(chooser: Chooser, rule: Rule, weights: Any, by_row: Any, new: Any) -> Choice:
    if by_row is None:
        return chooser.choose(rule, weights)
    return chooser.choose_by_row(rule, by_row, new)


def _program(ends: Ends, words: Rule, given: Any, shared: Any) -> tuple[Choice, Array]:
    """The costs are NaN where the host would refuse a value. ``words`` lacks the rule's numbers."""
    (rows, by_row, scale), (partition, numbers, weights, possible, new) = given, shared
    rule = words._replace(**numbers)
    intervals = ends(rows, partition, rule).over(scale)
    fixed, numbers, *kinds = lax.stop_gradient((intervals, numbers, weights, by_row, new))
    chooser = Chooser(fixed, rows[1], jnp.asarray(partition.index), possible)
    _, b, rate, (lower, upper), unbounded = _choice(chooser, words._replace(**numbers), *kinds)
    if rule.criterion in COVERAGE:
        # b lies within rounding of the threshold ``upper``, and moves with it.
        moved = jnp.nan_to_num(_moving_with(intervals.high, upper))
        b += moved - lax.stop_gradient(moved)
    else:
        lower, upper = (_moving_with(jnp.append(*intervals), end) for end in (lower, upper))
        b = well_inside(lower, upper, rule.eps, jnp)
    weight, alike = chooser.relative_weights(kinds[0])
    is_valid = rows_are_valid(rows) & ~jnp.isnan(sum(jax.tree.leaves(numbers)) + weight.sum())
    is_valid &= alike | (rule.guarantee != "marginal")
    for own in jax.tree.leaves((by_row, new)):
        is_valid &= own.sum() > 0  # which NaN is not
    if scale is not None:
        is_valid &= (scale > 0).all()
    b, rate, lower, upper = (nan_unless(is_valid, x) for x in (b, rate, lower, upper))
    return Choice(rule.eps * b, b, rate, (lower, upper), unbounded), chooser.counts


def _checked_mask(possible: Any, n_classes: int) -> Any:
    mask = possible if possible is None or is_traced(possible) else np.asarray(possible)
    if mask is not None and (mask.dtype != bool or mask.shape != (n_classes,)):
        raise ValueError(f"possible is {possible!r:.60}; give {n_classes} booleans, one a class")
    return mask


def _checked_by_row(name: str, values: Any, n: int | None, may_be_zero: bool) -> Any:
    if values is None:
        return None
    values = checks.in_range(name, values, low=0)
    if values.ndim != 1 or n not in (None, len(values)):
        raise ValueError(
            f"{name} has shape {values.shape}; give one number for each "
            + ("new row" if n is None else f"of the {n} rows")
        )
    if not is_traced(values) and not may_be_zero and not values.any():
        raise ValueError(f"{name} is zero for every row; make at least one positive")
    return values.astype(float)


def _refuse_with_row_weights(rule: Rule, weights: Any, by_row: Any, new: Any) -> None:
    if by_row is None and new is not None:
        raise ValueError("new_weights are compared with the labelled rows'; give row_weights too")
    if by_row is None:
        return
    others = {"weights": weights, "class_delta": rule.class_delta}
    others |= {setting(guarantee=rule.guarantee): rule.is_by_class or None}
    if given := [name for name, value in others.items() if value is not None]:
        raise ValueError(
            f"row_weights does not go with {given[0]}; leave that out, and multiply any class "
            "weights into the rows'"
        )
    if new is not None and rule.guarantee is None:
        raise ValueError(
            "new_weights is for a guarantee of coverage; use criterion='covered' or "
            "'block_covered' with guarantee='auto', or leave new_weights out"
        )


def chosen(
    ends: Ends,
    proba: Any,
    y: Any,
    blocks: Any,
    rule: Rule,
    weights: Any,
    across_hosts: bool,
    possible: Any = None,
    row_weights: Any = None,
    new_weights: Any = None,
    scale: Any = None,
) -> Choice:
    _refuse_with_row_weights(rule, weights, row_weights, new_weights)
    rows, partition = checked_rows(proba, y, blocks, allow_no_rows=across_hosts)
    n_classes = len(partition.index)
    possible = _checked_mask(possible, n_classes)
    if weights is not None:
        weights = checks.distribution("weights", weights, n_classes)
    by_row = _checked_by_row("row_weights", row_weights, len(rows[1]), across_hosts)
    new = _checked_by_row("new_weights", new_weights, None, across_hosts)
    scale = _checked_by_row("scale", scale, len(rows[1]), True)
    if scale is not None and not is_traced(scale) and not scale.all():
        raise ValueError("scale holds 0; give each row a positive number")
    traced = engine.under_transform(rows, partition, rule, weights, possible, by_row, new, scale)
    if across_hosts:
        tree = (partition.levels, partition.ratios) if isinstance(partition, Hierarchy) else None
        blocks = partition.index if tree is None else np.concatenate(tree, axis=None)
        engine.same_on_all_hosts(traced, rule=rule, blocks=blocks, weights=weights, mask=possible)
    choice = None
    if not across_hosts and (traced or engine.is_resident(rows)):
        numbers = {name: getattr(rule, name) for name in NUMBERS}
        words = Rule(None, rule.criterion, None, rule.guarantee, confidence=rule.confidence)
        shared = (partition.opened(), numbers, weights, possible, new)
        choice, counts = engine.in_place(_program, (ends, words), (rows, by_row, scale), shared)
        if traced:
            return choice
        choice, counts = jax.device_get((choice, counts))
        weight_of_a_row(weights, counts)  # refuses weights that no row has
        choice, is_refused = plain(choice, rule), np.isnan(choice.non_reward)
    # For a mass near 1, float32 is too coarse.
    if choice is None or (rule.is_mass and np.any(np.abs(choice.b - 1) < NEARLY_NOTHING)):
        rows = jax.device_get(rows) if rule.is_mass else rows
        columns = (*ends(rows, partition, rule).over(scale), np.asarray(rows[1]), by_row)
        low, high, y, by_row = jax.tree.map(engine.join_hosts, columns) if across_hosts else columns
        if not len(y):
            raise ValueError("no host has any rows; give at least one labelled row")
        if by_row is not None:
            counted = by_row if possible is None else by_row[possible[y]]
            _checked_by_row("row_weights", counted, None, False)
        chooser = Chooser(Intervals(low, high), y, partition.index, possible)
        choice, counts = _choice(chooser, rule, weights, by_row, new), chooser.counts
        is_refused = rule.guarantee == "marginal" and not chooser.relative_weights(weights)[1]
    if is_refused:
        raise unequal_weights_error()
    if by_row is None:
        _warn_of_few_rows(rule, weights, counts, possible)
    elif rule.guarantee and (share := np.mean(np.equal(choice.b, 0))):
        checks.warn(
            f"{share:.1%} of new rows weigh so much beside the labelled ones that their sets hold "
            "every class; label more rows like them, or raise delta"
        )
    return choice


def _warn_of_few_rows(rule: Rule, weights: Any, counts: Array, possible: Any) -> None:
    classes = np.arange(len(counts)) if possible is None else np.flatnonzero(possible)
    heavy = too_heavy(rule, weight_of_a_row(weights, counts))
    if message := too_few_rows(rule, counts[classes], [f"class {i}" for i in classes]):
        checks.warn(message)
    elif rule.guarantee in ("auto", "weighted") and heavy.any():
        effect = "every set holds " + ("every class" if rule.guarantee == "auto" else "it")
        checks.warn(
            f"class {heavy.argmax()} has too few rows for its weight at "
            f"{setting(delta=rule.delta)}, so {effect}; add rows of it, or use "
            f"{setting(guarantee='per_class')}"
        )
