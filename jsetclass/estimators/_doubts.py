"""Warnings about what the tuned sets do."""

import numpy as np

from jsetclass import tuning
from jsetclass.estimators._outcome import outcome_of
from jsetclass.estimators._records import Record
from jsetclass.estimators._summary import span


def empty_set_warning(record: Record) -> list[str]:
    outcome = outcome_of(record)
    choice = record.tuning.costs.choice
    empty = ~outcome.sets.any(axis=1)
    if choice is None or record.tuning.rule.criterion not in tuning.COVERAGE or not empty.any():
        return []
    missed = ~outcome.sets[np.arange(len(outcome.y)), outcome.y]
    right = outcome.proba[empty].argmax(axis=1) == outcome.y[empty]
    if empty.sum() < missed.sum() / 3 or right.mean() <= 0.5:
        return []
    return [
        f"the classes are so well separated that the rule takes a large b ({span(choice.b)}) and "
        f"spends delta on empty sets: {empty.mean():.1%} of rows get none. Use allow_empty=False "
        "to give them their most probable class, or lower delta"
    ]
