"""The Rao-Blackwellised predictive: the closed form, averaged over imputations of the data.

Such a mean (Gelfand & Smith 1990) is right far out in the tails, where a mean of densities over
parameter draws rests on one draw. The work is ragged and its downdates need float64, so like the
closed form it runs on the host.
"""

from jsetclass.models.augmented.imputations._annealing import annealed_mean
from jsetclass.models.augmented.imputations._collapsed import can_collapse, collapsed_seconds
from jsetclass.models.augmented.imputations._imputations import Imputations
from jsetclass.models.augmented.imputations._imputer import Imputer
from jsetclass.models.augmented.imputations._left_out import all_left_out, each_left_out, influence
from jsetclass.models.augmented.imputations._means import Estimate, mean_of, whole_batches
from jsetclass.models.augmented.imputations._posterior import Imputed, censored_in_closed_form
from jsetclass.models.augmented.imputations._refining import URGENT, Refiner

__all__ = [
    "URGENT",
    "Estimate",
    "Imputations",
    "Imputed",
    "Imputer",
    "Refiner",
    "all_left_out",
    "annealed_mean",
    "can_collapse",
    "censored_in_closed_form",
    "collapsed_seconds",
    "each_left_out",
    "influence",
    "mean_of",
    "whole_batches",
]
