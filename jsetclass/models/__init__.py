"""From labelled rows to each class's predictive likelihood, for new rows and for left-out ones.

Rows are arrays (n, d) with NaN for a missing value, and classes are column numbers. ``_labelled``
turns a table into a ``data.Dataset``, and ``_request`` picks ``conjugate``, ``sampling``,
``gibbs`` or ``ensemble`` for it. Each gives a ``Fitted``, which ``_fit`` and ``_programs`` show.
``outliers`` then learns how far ordinary rows lie from their class.
"""

from jsetclass.models._array_functions import cross_validate, infer, leave_one_out
from jsetclass.models._chains import Health
from jsetclass.models._fit import fit
from jsetclass.models._given_draws import cross_validate_draws
from jsetclass.models._info import Info
from jsetclass.models._likelihood import Likelihood
from jsetclass.models._model_view import Model
from jsetclass.models._populations import best_population_proba
from jsetclass.models._posterior import Posterior
from jsetclass.models._probabilities import class_proba
from jsetclass.models._temperature import best_temperature
from jsetclass.models.conjugate import Prior
from jsetclass.models.data import Bounds
from jsetclass.models.draws import gaussian_log_likelihood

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
