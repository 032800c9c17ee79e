"""The built-in families' prior: its form, the default from the rows, and the user's."""

from jsetclass.models.prior._default import (
    EXCESS_DF,
    completed,
    default_priors,
    is_estimated,
    overlaid,
)
from jsetclass.models.prior._moments import Moments, class_moments, gram_of
from jsetclass.models.prior._niw import Prior, of_columns, prior_gram
from jsetclass.models.prior._one_class import OneClass
from jsetclass.models.prior._pilot import NU_RATE, NU_SHAPE, PILOT_ROUNDS, Pilot, pilot_fit
from jsetclass.models.prior._units import in_standard_units, in_user_units

__all__ = [
    "EXCESS_DF",
    "NU_RATE",
    "NU_SHAPE",
    "PILOT_ROUNDS",
    "Moments",
    "OneClass",
    "Pilot",
    "Prior",
    "class_moments",
    "completed",
    "default_priors",
    "gram_of",
    "in_standard_units",
    "in_user_units",
    "is_estimated",
    "of_columns",
    "overlaid",
    "pilot_fit",
    "prior_gram",
]
