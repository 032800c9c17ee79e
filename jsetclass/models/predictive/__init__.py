"""Predictive densities of fitted classes: in closed form, or as means over draws."""

from jsetclass.models.predictive._elliptical_draws import DrawnCells, EllipticalDraws
from jsetclass.models.predictive._moments_first import (
    MIN_BEFORE_CLOSED_FORM,
    ROWS_A_FEATURE,
    NormalClasses,
    normal_mean,
)
from jsetclass.models.predictive._monte_carlo import (
    Draws,
    by_draw,
    error_of_weak,
    in_batches,
    mean_over_draws,
)
from jsetclass.models.predictive._normal_mean import gaussian_log_likelihood
from jsetclass.models.predictive._own_code import PROBE_ROWS, OwnCode, own_code, rows_like
from jsetclass.models.predictive._own_draws import OwnDraws
from jsetclass.models.predictive._own_sites import is_factor, log_prior, log_prob_by_row, sites_of
from jsetclass.models.predictive._posteriors import (
    MIN_EFFECTIVE_DRAWS,
    Exact,
    Posterior,
    Sampled,
    SampledWithClosedForm,
    posterior_of,
)
from jsetclass.models.predictive._quadratic import Frame, density_of, split, student_constant

__all__ = [
    "MIN_BEFORE_CLOSED_FORM",
    "MIN_EFFECTIVE_DRAWS",
    "PROBE_ROWS",
    "ROWS_A_FEATURE",
    "DrawnCells",
    "Draws",
    "EllipticalDraws",
    "Exact",
    "Frame",
    "NormalClasses",
    "OwnCode",
    "OwnDraws",
    "Posterior",
    "Sampled",
    "SampledWithClosedForm",
    "by_draw",
    "density_of",
    "error_of_weak",
    "gaussian_log_likelihood",
    "in_batches",
    "is_factor",
    "log_prior",
    "log_prob_by_row",
    "mean_over_draws",
    "normal_mean",
    "own_code",
    "posterior_of",
    "rows_like",
    "sites_of",
    "split",
    "student_constant",
]
