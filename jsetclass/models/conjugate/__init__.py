"""The normal family on complete rows, in closed form. Every other built-in method builds on it."""

from jsetclass.models.conjugate._conditional import placed_in, placed_in_nearest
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
from jsetclass.models.conjugate._predictive import ClosedForm, Distance, Exact, Position
from jsetclass.models.conjugate._update import (
    ROUNDING,
    ByLevel,
    Recipe,
    batch_count,
    estimated_priors,
    for_columns,
    is_estimated,
    moment_seconds,
    prior_in_use,
    run_length,
)

__all__ = [
    "ROUNDING",
    "ByLevel",
    "ClosedForm",
    "Distance",
    "Exact",
    "Moments",
    "Position",
    "Prior",
    "Recipe",
    "add_grams",
    "at_each_level",
    "batch_count",
    "class_moments",
    "estimated_priors",
    "for_columns",
    "in_standard_units",
    "in_user_units",
    "is_estimated",
    "moment_seconds",
    "of_class",
    "placed_in",
    "placed_in_nearest",
    "prior_gram",
    "prior_in_use",
    "run_length",
]
