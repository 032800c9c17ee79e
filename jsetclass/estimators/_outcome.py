"""How the sets do on the rows that tuned them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass import metrics
from jsetclass.estimators._records import Record


class Outcome(NamedTuple):
    proba: Float[np.ndarray, "n N"]
    y: Int[np.ndarray, "n"]
    sets: Bool[np.ndarray, "n N"]
    blocks: Int[np.ndarray, "N"]
    weights: Float[np.ndarray, "N"]

    def rates(self) -> metrics.Rates:
        return metrics.non_reward_intervals(self.sets, self.y, self.blocks, self.weights)


def outcome_of(record: Record) -> Outcome:
    proba, y, design = record.tuning_rows()
    sets = record.decide(proba, design)
    return Outcome(proba, y, sets, record.tuning.block_numbers, record.tuning.class_weights)
