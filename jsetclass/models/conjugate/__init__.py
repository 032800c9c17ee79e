"""The closed form of the normal family, and its rough fit by EM to rows that have none.

Every other built-in method builds on those.
"""

from jsetclass.models.conjugate._closed_form import ClosedForm, Distance, Position
from jsetclass.models.conjugate._conditional import (
    placed_in,
    placed_in_nearest,
    with_conditional_draws,
)
from jsetclass.models.conjugate._em import NU_RATE, NU_SHAPE, fit_by_em, fit_tables_by_em
from jsetclass.models.conjugate._empirical_bayes import (
    default_priors,
    is_estimated,
    overlaid,
    pooled_fit,
    prior_in_use,
)
from jsetclass.models.conjugate._fit import fit, left_out, prior_shift
from jsetclass.models.conjugate._niw import (
    Moments,
    Prior,
    add_grams,
    at_each_level,
    by_class,
    in_standard_units,
    in_user_units,
    prior_gram,
)
from jsetclass.models.conjugate._surrogate import Surrogate, conjugate_or_surrogate
from jsetclass.models.conjugate._update import (
    ConjugateFit,
    RoughClasses,
    batch_count,
)
from jsetclass.models.conjugate.predictive import Conjugate

__all__ = [
    "NU_RATE",
    "NU_SHAPE",
    "ClosedForm",
    "Conjugate",
    "ConjugateFit",
    "Distance",
    "Moments",
    "Position",
    "Prior",
    "RoughClasses",
    "Surrogate",
    "add_grams",
    "at_each_level",
    "batch_count",
    "by_class",
    "conjugate_or_surrogate",
    "default_priors",
    "fit",
    "fit_by_em",
    "fit_tables_by_em",
    "in_standard_units",
    "in_user_units",
    "is_estimated",
    "left_out",
    "overlaid",
    "placed_in",
    "placed_in_nearest",
    "pooled_fit",
    "prior_gram",
    "prior_in_use",
    "prior_shift",
    "with_conditional_draws",
]
