"""The normal family on complete rows, in closed form. Every other built-in method builds on it."""

from jsetclass.models.conjugate._niw import (
    Moments,
    Prior,
    add_grams,
    at_each_level,
    class_moments,
    in_standard_units,
    in_user_units,
    of_class,
    prior_gram,
)
from jsetclass.models.conjugate._predictive import ClosedForm, Distance, Position
from jsetclass.models.conjugate._update import (
    ByLevel,
    Recipe,
    completed,
    estimated,
    for_columns,
    is_estimated,
)

__all__ = [
    "ByLevel",
    "ClosedForm",
    "Distance",
    "Moments",
    "Position",
    "Prior",
    "Recipe",
    "add_grams",
    "at_each_level",
    "class_moments",
    "completed",
    "estimated",
    "for_columns",
    "in_standard_units",
    "in_user_units",
    "is_estimated",
    "of_class",
    "prior_gram",
]
