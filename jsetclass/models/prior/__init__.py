"""The built-in families' prior: its form, the default from the rows, and the user's."""

from jsetclass.models.prior._one_class import OneClass
from jsetclass.models.prior._pilot import NU_RATE, NU_SHAPE, PILOT_ROUNDS, Pilot, pilot_fit

__all__ = ["NU_RATE", "NU_SHAPE", "PILOT_ROUNDS", "OneClass", "Pilot", "pilot_fit"]
