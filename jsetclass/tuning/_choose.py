"""The paper's two rules for b, the conformal rules, and the best (a, b): all exact."""

from typing import Any, Literal

import numpy as np

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, ArrayLike, namespace
from jsetclass._choices import Criterion, Guarantee
from jsetclass.metrics import CRITERIA
from jsetclass.rewards import Adaptive
from jsetclass.rewards._ranking import Partition
from jsetclass.tuning._adaptive import UpToMass, mass_at
from jsetclass.tuning._chosen import Ends, chosen
from jsetclass.tuning._intervals import Intervals, rank_rows, ray_of
from jsetclass.tuning._rule import Choice, Rule, checked_rule

# The a of ``best_costs``, by criterion.
BEST_A = {"exact": 1.0, "within_block": 0.0}


def _on_ray(rows: Any, partition: Partition, rule: Rule) -> Intervals:
    return rank_rows(rows, partition).on_ray(rule.eps, rule.criterion)


def _at_best_a(rows: Any, partition: Partition, rule: Rule) -> Intervals:
    return rank_rows(rows, partition).at_fixed(BEST_A[rule.criterion], rule.criterion)


def _up_to_p(rows: Any, partition: Partition, rule: Rule) -> Intervals:
    xp = engine.active_namespace()
    p = engine.column_at(*map(xp.asarray, rows)).astype(float)
    return Intervals(xp.full_like(p, -np.inf), p)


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
    scale: ArrayLike | None = None,
    adaptive: Adaptive | None = None,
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
        scale: a positive number for each row, (n,), if its costs are the chosen ones times that.
            With the costs that ``regress_b`` gives these rows, it adds a guarantee to those.
        adaptive: a ``rewards.Adaptive(None)``, to choose its mass c = 1 / b in place of costs.
            The criterion must be ``"covered"``.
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
        ends: Ends = _on_ray
        if adaptive is not None:
            if not isinstance(adaptive, Adaptive) or criterion != "covered":
                raise ValueError(
                    f"adaptive is {adaptive!r:.60} and criterion is {criterion!r}; give "
                    "rewards.Adaptive(None) and 'covered', or leave adaptive out"
                )
            ends = UpToMass(adaptive.penalty, adaptive.free, None)
            rule = rule._replace(is_mass=True)
        more = (possible, row_weights, new_weights, scale)
        return chosen(ends, proba, y, blocks, rule, weights, across_hosts, *more)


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
        ends = UpToMass(reward.penalty, reward.free, seed)
        b = chosen(ends, proba, y, None, rule, weights, across_hosts).b
    return float(mass_at(b)) if isinstance(b, float) else mass_at(b, namespace(b))
