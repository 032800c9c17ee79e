"""How the sets do on the rows that tuned them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import metrics
from jsetclass._choices import Criterion
from jsetclass._groups import Groups
from jsetclass.estimators._records import Record
from jsetclass.metrics._weights import class_counts, weight_of_a_row
from jsetclass.rewards import Adaptive

CLASSES_NAMED = 5
# A class is far below the target if it misses this much more than delta.
FAR_BELOW = 0.15


class Outcome(NamedTuple):
    """The rows that b was chosen on, with the sets that they would get as new rows.

    The arrays are as the functions of ``tuning`` and ``metrics`` take them.

    Attributes:
        proba: the class probabilities, (n, N).
        y: each row's class, as a position in ``classes``, (n,).
        sets: booleans (n, N).
        blocks: each class's block number, (N,).
        weights: how much each class counts in a rate, (N,).
        groups: each row's group number, (n,), or ``None``.
        level: each row's level of ``covariance_by``, (n,), or ``None``.
        rows: ``"cross-validated"``; ``"held-out"``; or ``"fitted"``, if ``calibrate`` was given
            rows that the model had seen.
        has_rates: false where most classes have a single row, so that these rows say nothing of
            new ones.
        classes: the class labels, (N,).
        branches: each class's label (N,) at each level of the tree. Plain blocks are one level.
        layout: what ``tuning`` takes as ``blocks`` beside ``eps[0]``, also for a tree.
        eps: the ratio to b at each level.
        criterion: as it was tuned.
        delta: as it was tuned.
        adaptive: the ``rewards.Adaptive`` whose mass was tuned, or ``None``.
    """

    proba: Float[np.ndarray, "n N"]
    y: Int[np.ndarray, "n"]
    sets: Bool[np.ndarray, "n N"]
    blocks: Int[np.ndarray, "N"]
    weights: Float[np.ndarray, "N"]
    groups: Groups
    level: Int[np.ndarray, "n"] | None
    rows: str
    has_rates: bool
    classes: np.ndarray
    branches: list[np.ndarray]
    layout: Any
    eps: tuple[float, ...]
    criterion: Criterion
    delta: float
    adaptive: Adaptive | None

    def rates(self) -> metrics.Rates:
        """The four non-reward rates.

        Returns:
            The rates, with their 95% intervals.
        """
        return metrics.non_reward_intervals(
            self.sets,
            self.y,
            self.blocks,
            self.weights,
            groups=self.groups,
            cross_validated=self.rows != "held-out",
        )

    def coverage(self) -> metrics.Rates:
        """The share of each class's sets that hold it.

        Returns:
            The shares, with their 95% intervals.
        """
        return metrics.coverage_by_class(
            self.sets, self.y, groups=self.groups, cross_validated=self.rows != "held-out"
        )

    def poorly_covered(self) -> str | None:
        """Name the classes that are covered far below the target, even if by chance.

        Returns:
            A sentence, or ``None`` if there is no such class.
        """
        coverage = self.coverage()
        poor = np.flatnonzero(coverage.rate < 1 - self.delta - FAR_BELOW)
        if not poor.size or not self.has_rates:
            return None
        named = [
            f"{self.classes[c]} (covered in {round(coverage.rate[c] * coverage.rows[c]):,} of "
            f"its {coverage.rows[c]:,} rows)"
            for c in poor[np.argsort(coverage.high[poor], kind="stable")][:CLASSES_NAMED]
        ]
        more = f" and {len(poor) - len(named)} more" * (len(poor) > len(named))
        return f"The overall rate may not hold for {', '.join(named)}{more}."


def outcome_of(record: Record) -> Outcome:
    """The rows of a class that the prior rules out are no part of it."""
    rows, tuned, ray = record.tuning_rows(), record.tuning, record.tuning.cost_ray
    own = slice(None) if tuned.possible.all() else tuned.possible[rows.y]
    unheld = "fitted" if tuned.calibration else "cross-validated"
    outcome = Outcome(
        proba=rows.values[own],
        y=rows.y[own],
        sets=record.tuning_sets()[own],
        blocks=tuned.block_numbers,
        weights=tuned.class_weights,
        groups=None if rows.groups is None else rows.groups[own],
        level=None if rows.level is None else rows.level[own],
        rows="held-out" if record.held_out else unheld,
        has_rates=True,
        classes=record.fit.classes,
        branches=tuned.branches,
        layout=ray.layout,
        eps=ray.eps,
        criterion=tuned.rule.criterion,
        delta=tuned.rule.delta,
        adaptive=tuned.adaptive,
    )
    return outcome._replace(has_rates=lone_classes(record, outcome)[1] <= 0.5)


def coverage_by_level(outcome: Outcome, n_levels: int) -> metrics.Rates:
    """As if the levels were the classes."""
    covered = outcome.sets[np.arange(len(outcome.y)), outcome.y]
    sets = np.broadcast_to(covered[:, None], (len(covered), n_levels))
    return outcome._replace(sets=sets, y=np.asarray(outcome.level, int)).coverage()


def rates_under_prior(record: Record, outcome: Outcome) -> metrics.Rates | None:
    """The rates among rows with the shares of a given ``class_prior``, if the weights differ."""
    weighing = record.tuning.weighing
    if weighing is None or isinstance(record.settings.class_prior, str):
        return None
    if np.allclose(weighing.class_prior, outcome.weights, atol=1e-3):
        return None
    return outcome._replace(weights=weighing.class_prior).rates()


def heaviest_row(record: Record, outcome: Outcome) -> tuple[int, float]:
    """The class whose rows weigh most, and the share of a rate that one independent row has."""
    weight = weight_of_a_row(outcome.weights, class_counts(outcome.y, len(outcome.blocks)))
    return int(weight.argmax()), float(weight.max() * record.tuning.rule.design_effect)


def lone_classes(record: Record, outcome: Outcome) -> tuple[np.ndarray, float]:
    """The classes of one row, and their share of a cross-validated rate.

    When that row is left out its class is empty, which is not the class that new rows meet.
    """
    if not record.fit.source.gives_likelihoods or record.tuning.calibration:
        return record.fit.classes[:0], 0.0
    lone = row_counts(outcome) == 1
    return record.fit.classes[lone], float(outcome.weights[lone].sum())


def row_counts(outcome: Outcome) -> np.ndarray:
    return np.bincount(outcome.y, minlength=len(outcome.blocks))
