"""The paper's two rules for b, the conformal rules, and the best (a, b): all exact."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, ArrayLike, Labels, Proba, is_traced
from jsetclass._choices import Criterion, Guarantee
from jsetclass._invalid import nan_unless
from jsetclass._wording import setting
from jsetclass.metrics import CRITERIA
from jsetclass.metrics._weights import weight_of_a_row
from jsetclass.rewards._hierarchy import Hierarchy
from jsetclass.rewards._ranking import Partition
from jsetclass.tuning._allowance import too_few_rows, too_heavy
from jsetclass.tuning._chooser import Chooser
from jsetclass.tuning._intervals import Intervals, checked_rows, rank_rows, ray_of, rows_are_valid
from jsetclass.tuning._rule import (
    COVERAGE,
    Choice,
    Rule,
    checked_rule,
    plain,
    unequal_weights_error,
    well_inside,
)

# The fields of a rule that a program takes as arguments.
NUMBERS = ("eps", "delta", "design_effect", "class_delta")
# The a of ``best_costs``, by criterion.
BEST_A = {"exact": 1.0, "within_block": 0.0}

# Gives each row's interval of costs, from the checked rows, their partition and the rule.
Ends = Callable[[tuple[Proba, Labels], Partition, Rule], Intervals]


def _on_ray(rows: Any, partition: Partition, rule: Rule) -> Intervals:
    return rank_rows(rows, partition).on_ray(rule.eps, rule.criterion)


def _at_best_a(rows: Any, partition: Partition, rule: Rule) -> Intervals:
    return rank_rows(rows, partition).at_fixed(BEST_A[rule.criterion], rule.criterion)


def _up_to_p(rows: Any, partition: Partition, rule: Rule) -> Intervals:
    xp = engine.active_namespace()
    p = engine.column_at(*map(xp.asarray, rows)).astype(float)
    return Intervals(xp.full_like(p, -np.inf), p)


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


def _program(ends: Ends, words: Rule, given: tuple[Any, Any], shared: Any) -> tuple[Choice, Array]:
    """The costs are NaN where the host would refuse a value. ``words`` lacks the rule's numbers."""
    (rows, by_row), (partition, numbers, weights, possible, new) = given, shared
    rule = words._replace(**numbers)
    intervals = ends(rows, partition, rule)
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
) -> Choice:
    _refuse_with_row_weights(rule, weights, row_weights, new_weights)
    rows, partition = checked_rows(proba, y, blocks, allow_no_rows=across_hosts)
    n_classes = len(partition.index)
    possible = _checked_mask(possible, n_classes)
    if weights is not None:
        weights = checks.distribution("weights", weights, n_classes)
    by_row = _checked_by_row("row_weights", row_weights, len(rows[1]), across_hosts)
    new = _checked_by_row("new_weights", new_weights, None, across_hosts)
    traced = engine.under_transform(rows, partition, rule, weights, possible, by_row, new)
    if across_hosts:
        tree = (partition.levels, partition.ratios) if isinstance(partition, Hierarchy) else None
        blocks = partition.index if tree is None else np.concatenate(tree, axis=None)
        engine.same_on_all_hosts(traced, rule=rule, blocks=blocks, weights=weights, mask=possible)
    if not across_hosts and (traced or engine.is_resident(rows)):
        numbers = {name: getattr(rule, name) for name in NUMBERS}
        words = Rule(None, rule.criterion, None, rule.guarantee, confidence=rule.confidence)
        shared = (partition.opened(), numbers, weights, possible, new)
        choice, counts = engine.in_place(_program, (ends, words), (rows, by_row), shared)
        if traced:
            return choice
        choice, counts = jax.device_get((choice, counts))
        weight_of_a_row(weights, counts)  # refuses weights that no row has
        choice, is_refused = plain(choice, rule), np.isnan(choice.non_reward)
    else:
        columns = (*ends(rows, partition, rule), np.asarray(rows[1]), by_row)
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


def choose_b(
    proba: ArrayLike,
    y: ArrayLike,
    blocks: ArrayLike,
    eps: ArrayLike,
    criterion: Criterion,
    delta: float | Array = 0.05,
    weights: ArrayLike | None = None,
    guarantee: Guarantee | Literal["auto", "weighted"] | None = "auto",
    *,
    confidence: float | None = None,
    class_delta: float | Array | None = None,
    design_effect: float | Array = 1.0,
    possible: ArrayLike | None = None,
    row_weights: ArrayLike | None = None,
    new_weights: ArrayLike | None = None,
    across_hosts: bool = False,
) -> Choice:
    """Choose b, with a = eps * b.

    It works under ``jit`` and ``vmap``, also over ``eps``, ``delta`` and ``weights``. Outside them
    the result is on the host, wherever the rows live. Under ``grad``, b moves with the threshold
    of the row that sets it.

    Args:
        proba: class probabilities (n, N), of rows that the model was not fitted on.
        y: each row's true class number, (n,).
        blocks: each class's block number, (N,); or the levels (H, N) of a class tree. The criteria
            then speak of the inner level.
        eps: the ratio a / b. A class tree takes H ratios, for the costs ``(*eps, 1) * b`` of
            ``rewards.Tree``.
        criterion: ``"exact"`` and ``"within_block"`` minimise their non-reward rate. ``"covered"``
            and ``"block_covered"`` take the largest b whose rate is at most ``delta``.
        delta: the share of rows that may be missed.
        weights: how much each class counts in a rate, (N,). By default every row counts alike.
        guarantee: how a coverage criterion chooses b. ``"marginal"`` and ``"per_class"`` are split
            conformal: on held-out rows they cover at least 1 - delta of new rows, overall or of
            each class. ``"clustered"`` is ``"per_class"``, except that classes with few rows
            share a b with those of like counts, and are covered together.
            ``"marginal"`` needs every row to count alike. ``"auto"`` is the same, but
            also takes unequal ``weights``, and then counts the new row as one of the heaviest.
            ``"weighted"`` gives it the weight of each class in turn, and so each class its own b.
            ``None`` is the paper's rule, which covers too little where rows are few. For block
            coverage by class, a block's classes all take the least of their costs.
        confidence: the share of calibration sets for which the guarantee must hold (Vovk, arXiv
            1209.2673). By default it holds on average. With no ``guarantee`` this implies
            ``"marginal"``. It is a plain number, also under ``jit``.
        class_delta: the floor: the share of its rows that any one class may miss. A class gets the
            lesser of the common b and its own conformal b at this level, and classes with too few
            rows for that share one. The estimators' default is 3 delta.
        design_effect: for a guarantee, how many of these rows are worth one independent row.
        possible: booleans (N,) for the classes that new rows may have. The others' rows do not
            count.
        row_weights: how much each row counts, (n,), in place of ``weights``. Under covariate shift
            it is the density of its covariates among new rows, over that among these.
        new_weights: the same ratio for m new rows, (m,). Each then gets its own b, (m, 1), which
            covers 1 - delta of such rows (Tibshirani et al., arXiv 1904.06019). Without it one b
            serves all, as if each were as heavy as the heaviest labelled row.
        across_hosts: if true, every process of a ``jax.distributed`` job calls this with its own
            rows, and all get the result for all rows.

    Returns:
        The costs and their rate. A chosen b stands one part in a million clear of every threshold,
        so that ``decide`` gives that same rate in float32. With ``"weighted"`` or a floor the costs
        are by class, (N,), unless they all agree and nothing is traced.

    Examples:
        >>> proba = [[0.8, 0.2], [0.6, 0.4], [0.3, 0.7], [0.6, 0.4]]
        >>> round(choose_b(proba, [0, 0, 1, 1], [0, 1], 0.5, "covered", delta=0.4).b, 4)
        1.5
    """
    with engine.on_all_hosts(across_hosts):
        blocks, eps = ray_of(blocks, eps)
        rule = checked_rule(
            eps, criterion, delta, guarantee, confidence, class_delta, design_effect
        )
        more = (possible, row_weights, new_weights)
        return chosen(_on_ray, proba, y, blocks, rule, weights, across_hosts, *more)


def best_costs(
    proba: ArrayLike,
    y: ArrayLike,
    blocks: ArrayLike,
    criterion: Criterion = "exact",
    weights: ArrayLike | None = None,
    *,
    across_hosts: bool = False,
) -> Choice:
    """The (a, b) with the least non-reward rate over all a, b >= 0.

    Only b needs a search. ``"within_block"`` is best at a = 0, where a block comes whole, and
    ``"exact"`` at any a > 1/2, where no runner-up enters. It works under ``jit`` and ``vmap``.

    Args:
        proba: class probabilities (n, N), of rows that the model was not fitted on.
        y: each row's true class number, (n,).
        blocks: each class's block number, (N,).
        criterion: ``"exact"``, for which a is returned as 1, or ``"within_block"``.
        weights: how much each class counts in a rate, (N,). By default every row counts alike.
        across_hosts: if true, every process of a ``jax.distributed`` job calls this with its own
            rows, and all get the result for all rows.

    Returns:
        The costs and their rate.

    Examples:
        >>> proba = [[0.8, 0.2], [0.6, 0.4], [0.3, 0.7], [0.6, 0.4]]
        >>> y, blocks = [0, 0, 1, 1], [0, 1]
        >>> best = best_costs(proba, y, blocks)
        >>> best.a, best.non_reward
        (1.0, 0.25)
    """
    with engine.on_all_hosts(across_hosts):
        checks.one_of("criterion", criterion, CRITERIA[:2])
        rule = Rule(eps=0.0, criterion=criterion, delta=0.5, guarantee=None)
        choice = chosen(_at_best_a, proba, y, blocks, rule, weights, across_hosts)
    return choice._replace(a=choice.a + BEST_A[criterion])


def choose_c(
    proba: ArrayLike,
    y: ArrayLike,
    delta: float | Array = 0.05,
    weights: ArrayLike | None = None,
    guarantee: Guarantee | Literal["auto"] | None = "auto",
    *,
    confidence: float | None = None,
    across_hosts: bool = False,
) -> float | Array:
    """The cut-off for ``rewards.Threshold``: the delta-quantile of the true class's probability.

    With ``guarantee=None`` this is the paper's Example 3. It works under ``jit`` and ``vmap``.

    Args:
        proba: class probabilities (n, N), of rows that the model was not fitted on.
        y: each row's true class number, (n,).
        delta: the share of rows that may be missed.
        weights: how much each class counts in a rate, (N,). By default every row counts alike.
        guarantee: as in ``choose_b``.
        confidence: as in ``choose_b``.
        across_hosts: if true, every process of a ``jax.distributed`` job calls this with its own
            rows, and all get the result for all rows.

    Returns:
        The cut-off c: one number, or (N,) with ``guarantee="per_class"``.

    Examples:
        >>> proba, y = [[0.8, 0.2], [0.6, 0.4], [0.3, 0.7], [0.6, 0.4]], [0, 0, 1, 1]
        >>> round(choose_c(proba, y, delta=0.4), 4)
        0.6
    """
    with engine.on_all_hosts(across_hosts):
        rule = checked_rule(0.0, "covered", delta, guarantee, confidence)
        return chosen(_up_to_p, proba, y, None, rule, weights, across_hosts).b
