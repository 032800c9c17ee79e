"""The closed form of the normal family, and its rough fit by EM to rows that have none.

Every other built-in method builds on those.
"""

from jsetclass.models.conjugate._closed_form import (
    ClosedForm,
    placed_in,
    placed_in_nearest,
    with_conditional_draws,
)
from jsetclass.models.conjugate._em import NU_RATE, NU_SHAPE, fit_by_em, fit_tables_by_em
from jsetclass.models.conjugate._empirical_bayes import is_estimated, prior_in_use
from jsetclass.models.conjugate._fit import ConjugateFit, RoughClasses
from jsetclass.models.conjugate._folds import Folds, LeftOut
from jsetclass.models.conjugate._frames import root_of_given_prior
from jsetclass.models.conjugate._niw import (
    Moments,
    Prior,
    at_each_level,
    by_class,
    in_standard_units,
    in_units_of,
    in_user_units,
    prior_gram,
)
from jsetclass.models.conjugate._own_priors import EM_BATCHES, Batches, em_batch_count
from jsetclass.models.conjugate._posteriors import (
    Distance,
    Position,
    Posteriors,
    direct_draws,
    named_draws,
    of_new_rows,
)
from jsetclass.models.conjugate._statistics import Sample, fitted
from jsetclass.models.conjugate._surrogate import Surrogate, conjugate_or_surrogate
from jsetclass.models.conjugate.predictive import Conjugate

__all__ = [
    "EM_BATCHES",
    "NU_RATE",
    "NU_SHAPE",
    "Batches",
    "ClosedForm",
    "Conjugate",
    "ConjugateFit",
    "Distance",
    "Folds",
    "LeftOut",
    "Moments",
    "Position",
    "Posteriors",
    "Prior",
    "RoughClasses",
    "Sample",
    "Surrogate",
    "at_each_level",
    "by_class",
    "conjugate_or_surrogate",
    "direct_draws",
    "em_batch_count",
    "fit_by_em",
    "fit_tables_by_em",
    "fitted",
    "in_standard_units",
    "in_units_of",
    "in_user_units",
    "is_estimated",
    "named_draws",
    "of_new_rows",
    "placed_in",
    "placed_in_nearest",
    "prior_gram",
    "prior_in_use",
    "root_of_given_prior",
    "with_conditional_draws",
]
