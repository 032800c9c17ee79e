"""Families, priors, NUTS, predictive likelihoods and leave-one-out.

Rows are arrays (n, d) with NaN for a missing trait, and classes are column numbers.
"""

from jsetclass.models._fit import fit
from jsetclass.models._gaussian import gaussian_log_likelihood
from jsetclass.models._model import Likelihood, Model
from jsetclass.models._nuts import Health
from jsetclass.models._populations import best_population_proba
from jsetclass.models._posterior import best_temperature, class_proba
from jsetclass.models._prior import Prior

__all__ = [
    "Health",
    "Likelihood",
    "Model",
    "Prior",
    "best_population_proba",
    "best_temperature",
    "class_proba",
    "fit",
    "gaussian_log_likelihood",
]
