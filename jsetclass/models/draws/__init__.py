"""The ``Draws`` predictor, and the kernels that average normal and t densities over draws."""

from jsetclass.models.draws._elliptical import EllipticalDraws
from jsetclass.models.draws._mean import LARGE_FOLD
from jsetclass.models.draws._normal_folds import line_length, means_of_lines
from jsetclass.models.draws._normal_mean import gaussian_log_likelihood
from jsetclass.models.draws._normal_moments import NormalClasses, judged_mean
from jsetclass.models.draws._predictor import Draws, Parameters
from jsetclass.models.draws._roots import Root, log_density

__all__ = [
    "LARGE_FOLD",
    "Draws",
    "EllipticalDraws",
    "NormalClasses",
    "Parameters",
    "Root",
    "gaussian_log_likelihood",
    "judged_mean",
    "line_length",
    "log_density",
    "means_of_lines",
]
