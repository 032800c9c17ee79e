"""From labelled rows to each class's predictive likelihood, for new rows and for left-out ones.

Rows are arrays (n, d) with NaN for a missing value, and classes are column numbers. ``_fit`` turns
a table into a ``data.Dataset``, and hands it to one of five methods: ``conjugate``, ``montecarlo``,
``sampling``, ``augmented`` or ``ensemble``. ``outliers`` then learns how far ordinary rows lie from
their class.
"""

from jsetclass.models._chains import Health
from jsetclass.models._cross_validate import cross_validate
from jsetclass.models._fit import default_prior as default_prior, fit
from jsetclass.models._fitted import Model
from jsetclass.models._forecast import Forecast as Forecast
from jsetclass.models._given_draws import cross_validate_draws
from jsetclass.models._hidden_traits import (
    FewerTraits as FewerTraits,
    patterns_to_hide as patterns_to_hide,
    with_missing_drawn as with_missing_drawn,
)
from jsetclass.models._infer import Posterior, infer
from jsetclass.models._info import Info
from jsetclass.models._leave_one_out import leave_one_out
from jsetclass.models._likelihood import STATUS as STATUS, Likelihood
from jsetclass.models._method import why_no_bounds as why_no_bounds, why_no_gaps as why_no_gaps
from jsetclass.models._populations import best_population_proba
from jsetclass.models._probabilities import class_proba
from jsetclass.models._saved import (
    FENCES as FENCES,
    LEARNER as LEARNER,
    PRIOR as PRIOR,
    model_fields as model_fields,
    posterior_of as posterior_of,
    write_model as write_model,
)
from jsetclass.models._temperature import best_temperature
from jsetclass.models.categories import left_out_by_trait as left_out_by_trait
from jsetclass.models.conjugate import ClosedForm as ClosedForm, Prior
from jsetclass.models.data import (
    Bounds,
    Levels as Levels,
    Scaling as Scaling,
    canonical_order as canonical_order,
    evenly_spaced as evenly_spaced,
    indices_by as indices_by,
    pattern_numbers as pattern_numbers,
    patterns as patterns,
    rank_in_class as rank_in_class,
)
from jsetclass.models.ensemble import FoldLearners as FoldLearners
from jsetclass.models.montecarlo import EllipticalDraws as EllipticalDraws, gaussian_log_likelihood
from jsetclass.models.outliers import (
    Fences as Fences,
    Reference as Reference,
    entry_errors as entry_errors,
    fences_around as fences_around,
    gross_errors as gross_errors,
)
from jsetclass.models.sampling.custom import CustomDraws as CustomDraws

__all__ = [
    "Bounds",
    "Health",
    "Info",
    "Likelihood",
    "Model",
    "Posterior",
    "Prior",
    "best_population_proba",
    "best_temperature",
    "class_proba",
    "cross_validate",
    "cross_validate_draws",
    "fit",
    "gaussian_log_likelihood",
    "infer",
    "leave_one_out",
]
