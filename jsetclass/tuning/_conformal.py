"""Conformal p-values, with a class's threshold on the ray a = eps * b as its score."""

from typing import Literal

import numpy as np
from jaxtyping import Float, Int

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, ArrayLike, Labels, Proba
from jsetclass._choices import COVERAGE, Criterion
from jsetclass.metrics._weights import weight_of_a_row
from jsetclass.rewards._composite import largest_b_on_ray
from jsetclass.rewards._ranking import Partition, flushed, laid_out, rounded, standing
from jsetclass.tuning._allowance import clusters_by_count, miss_rate_bound
from jsetclass.tuning._intervals import ray_of, summarise
from jsetclass.tuning._rule import Rule, checked_rule


def of_classes(proba: Proba, shared: tuple[Partition, float]) -> Float[Array, "T N"]:
    proba = laid_out(proba, shared[0])
    return flushed(largest_b_on_ray(proba, standing(proba, shared[0]), shared[1]))


def _of_blocks(proba: Proba, shared: tuple[Partition, float]) -> Float[Array, "T N"]:
    return shared[0].by_class(shared[0].largest(of_classes(proba, shared)))


def thresholds_on_ray(proba: Proba, partition: Partition, eps: float, criterion: str) -> np.ndarray:
    """The largest b at which each class, were it the truth, would be covered; (n, N)."""
    kernel = _of_blocks if criterion == "block_covered" else of_classes
    found = engine.map_rows(kernel, proba, rounded((partition, eps)), 16 * proba.shape[1])
    return found.astype(np.float64)


def p_values_among(
    known: Float[np.ndarray, "m"],
    y: Labels,
    score: Float[np.ndarray, "n N"],
    rule: Rule,
    shares: Float[np.ndarray, "N"] | None = None,
) -> Float[np.ndarray, "n N"]:
    """Refer each score to the ``known`` ones of calibration rows, whose classes are ``y``.

    With ``shares``, the new rows come from a population with those class shares.
    """
    # Scores that differ only by rounding are ties, as they are for the chosen b.
    score = score + rule.clearance(score)

    def rank_among(known: np.ndarray, score: np.ndarray) -> np.ndarray:
        no_better = np.searchsorted(np.sort(known), score, side="right")
        return miss_rate_bound(no_better, len(known), rule.confidence, rule.design_effect)

    if rule.is_by_class:
        part = np.arange(score.shape[1])
        if rule.guarantee == "clustered":
            part = np.asarray(clusters_by_count(np.bincount(y, minlength=len(part)), rule))
        p, of_rows = np.empty(score.shape), part[y]
        for one in np.unique(part):
            p[:, part == one] = rank_among(known[of_rows == one], score[:, part == one])
        return p
    if shares is None:
        return rank_among(known, score)
    return _weighted_rank(known, np.asarray(y), score, rule, shares)


def _weighted_rank(
    known: Float[np.ndarray, "m"],
    y: Int[np.ndarray, "m"],
    score: Float[np.ndarray, "n N"],
    rule: Rule,
    shares: Float[np.ndarray, "N"],
) -> Float[np.ndarray, "n N"]:
    """The least delta at which the guarantee ``weighted`` lets each score go."""
    counts = np.bincount(y, minlength=len(shares))
    weight = np.asarray(weight_of_a_row(shares, counts))
    new_row = rule.design_effect * np.where(counts > 0, weight, weight.max())
    order = np.argsort(known)
    no_better = np.append(0, np.cumsum(weight[y[order]]))
    no_better = no_better[np.searchsorted(known[order], score, side="right")]
    p = (no_better + new_row) / (1 + new_row)
    if rule.confidence is not None:
        rows = max(int(1 / (counts @ (weight * new_row))), 1)
        missed = np.minimum(np.ceil(no_better * rows - 1e-9), rows)
        p = np.maximum(p, miss_rate_bound(missed, rows, rule.confidence, 1.0))
    return np.minimum(p, 1)


def p_values(
    proba: ArrayLike,
    calibration_proba: ArrayLike,
    calibration_y: ArrayLike,
    blocks: ArrayLike,
    eps: ArrayLike,
    criterion: Criterion = "covered",
    guarantee: Literal["marginal", "per_class"] = "marginal",
    *,
    scale: ArrayLike = 1.0,
    calibration_scale: ArrayLike = 1.0,
    alike: float = 1.0,
    confidence: float | None = None,
) -> np.ndarray:
    """A conformal p-value for each new row and class.

    It is (1 + the calibration rows that fit their own class no better) / (1 + their number). For
    ``"covered"``, the classes with p > delta are the set that ``choose_b`` gives under the same
    guarantee.

    Args:
        proba: the new rows' class probabilities, (n, N).
        calibration_proba: those of m held-out rows, (m, N).
        calibration_y: their true class numbers, (m,).
        blocks: each class's block number, (N,); or the levels (H, N) of a class tree.
        eps: the ratio a / b; for a class tree, one ratio for each of its H levels.
        criterion: ``"covered"``; or ``"block_covered"``, which scores a class by its whole block.
        guarantee: ``"marginal"`` compares with all calibration rows, and ``"per_class"`` with the
            class's own.
        scale: what divides each new row's score, (n,), if b differs by row.
        calibration_scale: the same for the calibration rows, (m,).
        alike: the design effect: how many rows are worth one independent row. It takes the place of
            both 1s above.
        confidence: as in ``choose_b``. The result is then the least delta at which that rule leaves
            the class out.

    Returns:
        The p-values, (n, N).

    Examples:
        >>> proba = [[0.8, 0.2], [0.6, 0.4], [0.3, 0.7], [0.6, 0.4]]
        >>> y, blocks = [0, 0, 1, 1], [0, 1]
        >>> p_values([[0.9, 0.1]], proba, y, blocks, eps=0.5).tolist()
        [[1.0, 0.2]]
    """
    checks.one_of("criterion", criterion, COVERAGE)
    checks.one_of("guarantee", guarantee, ("marginal", "per_class"))
    blocks, eps = ray_of(blocks, eps)
    rule = checked_rule(eps, criterion, 0.5, guarantee, confidence)
    alike = checks.scalar("alike", alike, low=1)
    rows, partition = summarise(calibration_proba, calibration_y, blocks)
    known = rows.on_ray(rule.eps, criterion).high / calibration_scale
    proba = checks.probabilities(proba)
    if proba.ndim != 2 or proba.shape[1] != len(partition.index):
        raise ValueError(
            f"proba has shape {proba.shape}; give rows of {len(partition.index)} classes, as in "
            "calibration_proba"
        )
    score = thresholds_on_ray(proba, partition, rule.eps, criterion) / np.reshape(scale, (-1, 1))
    return p_values_among(known, rows.y, score, rule._replace(design_effect=alike))
