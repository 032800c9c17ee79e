"""Gaps and heavy tails, by averaging the closed form over completions of the data.

Given each gap's value and each row's Student weight, a class is conjugate again. A mean of its
closed-form t over such completions is right far out in the tails, where a mean of densities over
parameter draws rests on one draw. The work is ragged and its downdates need float64, so like the
closed form it runs on the host.
"""

from jsetclass.models.completions._completer import Completer
from jsetclass.models.completions._completions import Completions
from jsetclass.models.completions._means import Estimate, mean_of, weighted_mean, whole_batches
from jsetclass.models.completions._posterior import Completed
from jsetclass.models.completions._refining import URGENT, Refiner

__all__ = [
    "URGENT",
    "Completed",
    "Completer",
    "Completions",
    "Estimate",
    "Refiner",
    "mean_of",
    "weighted_mean",
    "whole_batches",
]
