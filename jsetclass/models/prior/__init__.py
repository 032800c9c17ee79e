"""The built-in families' prior: its form, the default from the rows, and the user's."""

from jsetclass.models.prior._default import completed
from jsetclass.models.prior._moments import Moments, class_moments, gram_of
from jsetclass.models.prior._niw import Prior, prior_gram
from jsetclass.models.prior._pilot import NU_RATE, NU_SHAPE, Pilot, pilot_fit
from jsetclass.models.prior._units import in_standard_units, in_user_units

__all__ = [
    "NU_RATE",
    "NU_SHAPE",
    "Moments",
    "Pilot",
    "Prior",
    "class_moments",
    "completed",
    "gram_of",
    "in_standard_units",
    "in_user_units",
    "pilot_fit",
    "prior_gram",
]
