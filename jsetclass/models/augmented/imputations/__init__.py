"""Making a class's imputations, and leaving rows out of them."""

from jsetclass.models.augmented.imputations._annealing import annealed_mean
from jsetclass.models.augmented.imputations._collapsed import can_collapse, collapsed_seconds
from jsetclass.models.augmented.imputations._imputer import Imputer
from jsetclass.models.augmented.imputations._left_out import all_left_out, each_left_out, influence

__all__ = [
    "Imputer",
    "all_left_out",
    "annealed_mean",
    "can_collapse",
    "collapsed_seconds",
    "each_left_out",
    "influence",
]
