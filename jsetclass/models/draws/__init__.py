"""The ``Draws`` predictor, and the kernels that average normal and t densities over draws."""

from jsetclass.models.draws._elliptical import EllipticalDraws
from jsetclass.models.draws._normal_mean import gaussian_log_likelihood
from jsetclass.models.draws._normal_moments import (
    NormalClasses,
    line_length,
    means_of_lines,
    weakness_and_error,
)
from jsetclass.models.draws._predictor import Draws, Parameters
from jsetclass.models.draws._roots import LARGE_FOLD, Root, log_density

__all__ = [
    "LARGE_FOLD",
    "Draws",
    "EllipticalDraws",
    "NormalClasses",
    "Parameters",
    "Root",
    "gaussian_log_likelihood",
    "line_length",
    "log_density",
    "means_of_lines",
    "weakness_and_error",
]
