"""Likelihoods as means over NUTS's draws.

``pipeline`` does it for any model, and ``custom`` makes such a model of a user's NumPyro function.
The other files serve the normal family, whose closed form whitens NUTS and checks each mean.
"""

from jsetclass.models.montecarlo._elliptical import EllipticalDraws, student_constant
from jsetclass.models.montecarlo._fit import fit
from jsetclass.models.montecarlo._mean import (
    LARGE_FOLD,
    MIN_EFFECTIVE_DRAWS,
    Draws,
    Mean,
    Sampled,
    error_of_weak,
    log_mean,
    mean_over_draws,
    row_bytes,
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
from jsetclass.models.montecarlo._normal_on_device import noise_of_draws
from jsetclass.models.montecarlo._nuts import padded_length, sample_classes

__all__ = [
    "LARGE_FOLD",
    "MIN_EFFECTIVE_DRAWS",
    "Draws",
    "EllipticalDraws",
    "Mean",
    "NormalProblems",
    "Sampled",
    "SampledWithClosedForm",
    "diagonal_powers",
    "diagonal_unit",
    "error_of_weak",
    "fit",
    "frame_of",
    "gaussian_log_likelihood",
    "log_mean",
    "mean_over_draws",
    "noise_of_draws",
    "off_diagonal",
    "padded_length",
    "row_bytes",
    "sample_classes",
    "student_constant",
]
