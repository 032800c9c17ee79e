"""How the sets do on the rows that tuned them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import metrics
from jsetclass._groups import Groups
from jsetclass.estimators._records import Record


class Outcome(NamedTuple):
    proba: Float[np.ndarray, "n N"]
    y: Int[np.ndarray, "n"]
    sets: Bool[np.ndarray, "n N"]
    blocks: Int[np.ndarray, "N"]
    weights: Float[np.ndarray, "N"]
    groups: Groups
    cross_validated: bool
    level: Int[np.ndarray, "n"] | None = None  # of ``covariance_by``

    def rates(self) -> metrics.Rates:
        return metrics.non_reward_intervals(
            self.sets,
            self.y,
            self.blocks,
            self.weights,
            groups=self.groups,
            cross_validated=self.cross_validated,
        )

    def coverage(self) -> metrics.Rates:
        """By class."""
        return metrics.coverage_by_class(
            self.sets, self.y, groups=self.groups, cross_validated=self.cross_validated
        )

    def coverage_by_level(self, n_levels: int) -> metrics.Rates:
        """Each row is posed as one of a class that is its level, and covered as it is in truth."""
        covered = self.sets[np.arange(len(self.y)), self.y]
        sets = np.broadcast_to(covered[:, None], (len(covered), n_levels))
        return self._replace(sets=sets, y=np.asarray(self.level, int)).coverage()


def outcome_of(record: Record) -> Outcome:
    rows = record.tuning_rows()
    sets = record.decide(rows.values, record.tuning_b())
    tuned = record.tuning
    return Outcome(
        rows.values,
        rows.y,
        sets,
        tuned.block_numbers,
        tuned.class_weights,
        rows.groups,
        not record.held_out,
        rows.level,
    )


def span(values: Any) -> str:
    low = np.min(values)
    high = np.max(values)
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


def heaviest_row(record: Record, outcome: Outcome) -> tuple[int, float]:
    """The class whose rows weigh most, and the share of a rate that one independent row has."""
    weight = metrics.weight_of_a_row(
        outcome.weights, metrics.class_counts(outcome.y, len(outcome.blocks))
    )
    return int(weight.argmax()), float(weight.max() * record.tuning.rule.design_effect)
