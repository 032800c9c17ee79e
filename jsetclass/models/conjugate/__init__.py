"""The normal family on complete rows, in closed form. Every other built-in method builds on it."""

from jsetclass.models.conjugate._closed_form import ClosedForm, Distance, Position
from jsetclass.models.conjugate._conditional import (
    placed_in,
    placed_in_nearest,
    with_conditional_draws,
)
from jsetclass.models.conjugate._empirical_bayes import (
    ByLevel,
    Recipe,
    default_priors,
    for_columns,
    is_estimated,
    overlaid,
    pooled_fit,
    prior_in_use,
    recipe_for,
)
from jsetclass.models.conjugate._fit import fit, left_out, prior_shift
from jsetclass.models.conjugate._niw import (
    Moments,
    Prior,
    add_grams,
    at_each_level,
    in_standard_units,
    in_user_units,
    of_class,
    prior_gram,
)
from jsetclass.models.conjugate._update import ConjugateFit, FoldPosteriors, batch_count, batches_of
from jsetclass.models.conjugate.predictive import Conjugate

__all__ = [
    "ByLevel",
    "ClosedForm",
    "Conjugate",
    "ConjugateFit",
    "Distance",
    "FoldPosteriors",
    "Moments",
    "Position",
    "Prior",
    "Recipe",
    "add_grams",
    "at_each_level",
    "batch_count",
    "batches_of",
    "default_priors",
    "fit",
    "for_columns",
    "in_standard_units",
    "in_user_units",
    "is_estimated",
    "left_out",
    "of_class",
    "overlaid",
    "placed_in",
    "placed_in_nearest",
    "pooled_fit",
    "prior_gram",
    "prior_in_use",
    "prior_shift",
    "recipe_for",
    "with_conditional_draws",
]
