"""The paper's two rules for b, the conformal rules, and the best (a, b): all exact."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, ArrayLike, Labels, Proba, is_traced
from jsetclass._choices import Criterion, Guarantee
from jsetclass._invalid import nan_unless
from jsetclass.metrics import CRITERIA
from jsetclass.metrics._weights import class_counts, weight_of_a_row
from jsetclass.rewards._hierarchy import Hierarchy
from jsetclass.rewards._ranking import Partition
from jsetclass.tuning._choose_on_device import choose_on_device
from jsetclass.tuning._choose_on_host import Chooser
from jsetclass.tuning._intervals import (
    checked_rows,
    rank_rows,
    ranked_for_host,
    ray_of,
    rows_are_valid,
)
from jsetclass.tuning._rule import (
    UNEQUAL_WEIGHTS,
    Choice,
    Rule,
    checked_rule,
    too_few_rows,
    too_heavy,
)

# The a of ``best_costs``, by criterion.
BEST_A = {"exact": 1.0, "within_block": 0.0}

# Gives each row's interval of costs: from the rows, their partition, the rule and xp.
Ends = Callable[[tuple[Proba, Labels], Partition, Rule, ModuleType], tuple[Any, Any]]


def _on_ray(rows: Any, partition: Partition, rule: Rule, xp: ModuleType) -> tuple[Any, Any]:
    ranked = (ranked_for_host if xp is np else rank_rows)(rows, partition)
    low, high = ranked.on_ray(rule.eps, xp)
    return low[CRITERIA.index(rule.criterion)], high[CRITERIA.index(rule.criterion)]


def _at_best_a(rows: Any, partition: Partition, rule: Rule, xp: ModuleType) -> tuple[Any, Any]:
    ranked = (ranked_for_host if xp is np else rank_rows)(rows, partition)
    low, high = ranked.at_fixed(BEST_A[rule.criterion], xp)
    return low[CRITERIA.index(rule.criterion)], high[CRITERIA.index(rule.criterion)]


def _up_to_p(rows: Any, partition: Partition, rule: Rule, xp: ModuleType) -> tuple[Any, Any]:
    proba, y = map(xp.asarray, rows)
    p = engine.column_at(proba, y).astype(float)
    return xp.full_like(p, -np.inf), p


def _program(
    ends: Ends,
    criterion: str,
    guarantee: str | None,
    confidence: float | None,
    rows: tuple[Proba, Any],
    shared: Any,
) -> tuple[Choice, Array]:
    partition, eps, delta, weights = shared
    rule = Rule(eps, criterion, delta, guarantee, confidence=confidence)
    low, high = ends(rows, partition, rule, jnp)
    high = nan_unless(rows_are_valid(rows) & ~jnp.isnan(eps + delta), high)
    choice = choose_on_device(low, high, rows[1], partition.index, rule, weights)
    return choice, class_counts(rows[1], len(partition.index))


def _plain(value: np.ndarray) -> Any:
    return value.astype(float) if value.ndim else value.item()


def _on_devices(ends: Ends, rows: Any, partition: Partition, rule: Rule, weights: Any) -> Any:
    """The choice, in plain numbers unless it is traced, and each class's count of rows."""
    static = (ends, rule.criterion, rule.guarantee, rule.confidence)
    shared = (partition.opened(), rule.eps, rule.delta, weights)
    choice, counts = engine.in_place(_program, static, rows, shared)
    if is_traced(choice):
        return choice, counts
    choice, counts = jax.device_get((choice, counts))
    choice = jax.tree.map(_plain, choice)
    weight_of_a_row(weights, counts)  # refuses weights that no row has
    if np.isnan(choice.non_reward):
        raise ValueError(UNEQUAL_WEIGHTS)
    return choice, counts


def choose_on_ray(
    proba: Proba, y: Labels, partition: Partition, rule: Rule, weights: Any
) -> Choice:
    """Apply a checked rule to checked rows, on the devices."""
    return _on_devices(_on_ray, (proba, y), partition, rule, weights)[0]


def chosen(
    ends: Ends, proba: Any, y: Any, blocks: Any, rule: Rule, weights: Any, across_hosts: bool
) -> Choice:
    rows, partition = checked_rows(proba, y, blocks, allow_no_rows=across_hosts)
    n_classes = len(partition.index)
    if weights is not None:
        weights = checks.distribution("weights", weights, n_classes)
    traced = engine.under_transform(rows, partition, rule.eps, rule.delta, weights)
    if across_hosts:
        tree = (partition.levels, partition.ratios) if isinstance(partition, Hierarchy) else None
        blocks = partition.index if tree is None else np.concatenate(tree, axis=None)
        engine.same_on_all_hosts(traced, rule=rule, blocks=blocks, weights=weights)
    if not across_hosts and (traced or engine.is_resident(rows)):
        choice, counts = _on_devices(ends, rows, partition, rule, weights)
        if traced:
            return choice
    else:
        columns = (*ends(rows, partition, rule, np), np.asarray(rows[1]))
        low, high, y = map(engine.join_hosts, columns) if across_hosts else columns
        if not len(y):
            raise ValueError("no host has any rows; give at least one labelled row")
        chooser = Chooser(low, high, y, partition.index)
        if rule.guarantee == "marginal" and not chooser.weighs_rows_alike(weights):
            raise ValueError(UNEQUAL_WEIGHTS)
        choice = chooser.choose(rule, weights)
        counts = chooser.counts
    if message := too_few_rows(rule, counts, [f"class {i}" for i in range(n_classes)]):
        checks.warn(message)
    elif (
        rule.guarantee == "auto"
        and (heavy := too_heavy(rule, weight_of_a_row(weights, counts))).any()
    ):
        checks.warn(
            f"class {heavy.argmax()} has too few rows for its weight at delta={rule.delta:g}, so "
            "every set holds every class; add rows of it, or use guarantee='per_class'"
        )
    return choice


def choose_b(
    proba: ArrayLike,
    y: ArrayLike,
    blocks: ArrayLike,
    eps: ArrayLike,
    criterion: Criterion,
    delta: float | Array = 0.05,
    weights: ArrayLike | None = None,
    guarantee: Guarantee | Literal["auto"] | None = "auto",
    *,
    confidence: float | None = None,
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
            each class. ``"marginal"`` needs every row to count alike. ``"auto"`` is the same, but
            also takes unequal ``weights``, and then counts the new row as one of the heaviest.
            ``None`` is the paper's rule, which covers too little where rows are few. For block
            coverage by class, a block's classes all take the least of their costs.
        confidence: the share of calibration sets for which the guarantee must hold (Vovk, arXiv
            1209.2673). By default it holds on average. With no ``guarantee`` this implies
            ``"marginal"``. It is a plain number, also under ``jit``.
        across_hosts: if true, every process of a ``jax.distributed`` job calls this with its own
            rows, and all get the result for all rows.

    Returns:
        The costs and their rate. A chosen b stands one part in a million clear of every threshold,
        so that ``decide`` gives that same rate in float32.

    Examples:
        >>> proba = [[0.8, 0.2], [0.6, 0.4], [0.3, 0.7], [0.6, 0.4]]
        >>> round(choose_b(proba, [0, 0, 1, 1], [0, 1], 0.5, "covered", delta=0.4).b, 4)
        1.5
    """
    with engine.on_all_hosts(across_hosts):
        blocks, eps = ray_of(blocks, eps)
        rule = checked_rule(eps, criterion, delta, guarantee, confidence)
        return chosen(_on_ray, proba, y, blocks, rule, weights, across_hosts)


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
