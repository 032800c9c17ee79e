"""Gaps, bounds and heavy tails, by averaging the closed form over completions of the data.

Given each unknown cell's value and each row's Student weight, a class is conjugate again. A mean
of its closed-form t over such completions is right far out in the tails, where a mean of densities
over parameter draws rests on one draw. The work is ragged and its downdates need float64, so like
the closed form it runs on the host.
"""

from jsetclass.models.completions._completer import Completer
from jsetclass.models.completions._completions import Completions
from jsetclass.models.completions._leaving import all_left_out, each_left_out, influence
from jsetclass.models.completions._means import Estimate, mean_of, weighted_mean, whole_batches
from jsetclass.models.completions._posterior import Completed, boxes_in_closed_form
from jsetclass.models.completions._refining import URGENT, Refiner
from jsetclass.models.completions._rough_boxes import rough_log_likelihood

__all__ = [
    "URGENT",
    "Completed",
    "Completer",
    "Completions",
    "Estimate",
    "Refiner",
    "all_left_out",
    "boxes_in_closed_form",
    "each_left_out",
    "influence",
    "mean_of",
    "rough_log_likelihood",
    "weighted_mean",
    "whole_batches",
]
