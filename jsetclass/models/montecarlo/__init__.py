"""The paper's pipeline, for any model that NUTS can sample: draws, their mean, and folds."""

from jsetclass.models.montecarlo._chains import Health, Sampler, diagnose
from jsetclass.models.montecarlo._elliptical import CensoredDraws, EllipticalDraws, student_constant
from jsetclass.models.montecarlo._mean import (
    LARGE_FOLD,
    MIN_EFFECTIVE_DRAWS,
    Draws,
    Sampled,
    by_draw,
    error_of_weak,
    in_batches,
    mean_over_draws,
)
from jsetclass.models.montecarlo._normal import (
    NormalProblems,
    SampledWithClosedForm,
    diagonal_powers,
    diagonal_unit,
    frame_of,
    off_diagonal,
)
from jsetclass.models.montecarlo._normal_mean import gaussian_log_likelihood
from jsetclass.models.montecarlo._normal_moments import MIN_BEFORE_CLOSED_FORM, ROWS_A_FEATURE
from jsetclass.models.montecarlo._normal_on_device import noise_of_draws
from jsetclass.models.montecarlo._nuts import Run, sample, sample_classes
from jsetclass.models.montecarlo._problems import Problems, folds_at_once, padded_length

__all__ = [
    "LARGE_FOLD",
    "MIN_BEFORE_CLOSED_FORM",
    "MIN_EFFECTIVE_DRAWS",
    "ROWS_A_FEATURE",
    "CensoredDraws",
    "Draws",
    "EllipticalDraws",
    "Health",
    "NormalProblems",
    "Problems",
    "Run",
    "Sampled",
    "SampledWithClosedForm",
    "Sampler",
    "by_draw",
    "diagnose",
    "diagonal_powers",
    "diagonal_unit",
    "error_of_weak",
    "folds_at_once",
    "frame_of",
    "gaussian_log_likelihood",
    "in_batches",
    "mean_over_draws",
    "noise_of_draws",
    "off_diagonal",
    "padded_length",
    "sample",
    "sample_classes",
    "student_constant",
]
