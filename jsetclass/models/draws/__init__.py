"""The ``Draws`` predictor, and the kernels that average normal and t densities over draws."""

from jsetclass.models.draws._elliptical import (
    EllipticalDraws,
    Frame,
    density_of,
    split,
    student_constant,
)
from jsetclass.models.draws._mean import LARGE_FOLD, in_batches
from jsetclass.models.draws._normal_mean import gaussian_log_likelihood
from jsetclass.models.draws._normal_moments import (
    MIN_BEFORE_CLOSED_FORM,
    NormalClasses,
    error_of_normal_mean,
    normal_likelihood,
    normal_mean,
    normal_tile,
)
from jsetclass.models.draws._predictor import Draws, Parameters

__all__ = [
    "LARGE_FOLD",
    "MIN_BEFORE_CLOSED_FORM",
    "Draws",
    "EllipticalDraws",
    "Frame",
    "NormalClasses",
    "Parameters",
    "density_of",
    "error_of_normal_mean",
    "gaussian_log_likelihood",
    "in_batches",
    "normal_likelihood",
    "normal_mean",
    "normal_tile",
    "split",
    "student_constant",
]
