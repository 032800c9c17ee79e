"""The built-in families' prior: its form, the default from the rows, and the user's."""

from jsetclass.models.prior._default import EXCESS_DF
from jsetclass.models.prior._moments import Moments, add_grams, class_moments, gram_of
from jsetclass.models.prior._niw import Prior, at_each_level, prior_gram
from jsetclass.models.prior._one_class import OneClass
from jsetclass.models.prior._pilot import NU_RATE, NU_SHAPE, PILOT_ROUNDS, Pilot, pilot_fit
from jsetclass.models.prior._recipe import (
    ByLevel,
    Recipe,
    completed,
    estimated,
    for_columns,
    is_estimated,
)
from jsetclass.models.prior._units import in_standard_units, in_user_units

__all__ = [
    "EXCESS_DF",
    "NU_RATE",
    "NU_SHAPE",
    "PILOT_ROUNDS",
    "ByLevel",
    "Moments",
    "OneClass",
    "Pilot",
    "Prior",
    "Recipe",
    "add_grams",
    "at_each_level",
    "class_moments",
    "completed",
    "estimated",
    "for_columns",
    "gram_of",
    "in_standard_units",
    "in_user_units",
    "is_estimated",
    "pilot_fit",
    "prior_gram",
]
