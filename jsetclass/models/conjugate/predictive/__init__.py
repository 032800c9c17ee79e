"""The ``Conjugate`` predictor: the closed form, averaged over imputations of the fitted rows.

Such a mean (Gelfand & Smith 1990) is right far out in the tails, where a mean of densities over
parameter draws rests on one draw. The work is ragged and its downdates need float64, so like the
closed form it runs on the host.
"""

from jsetclass.models.conjugate.predictive._ghk import ghk_path, latent_tiles, uniforms_for
from jsetclass.models.conjugate.predictive._imputations import Imputations
from jsetclass.models.conjugate.predictive._marginals import (
    Observed,
    Roots,
    Scales,
    log_density,
    lower_factors,
    root_of,
    tiles,
)
from jsetclass.models.conjugate.predictive._means import (
    Estimate,
    mean_of,
    weighted_mean,
    whole_batches,
)
from jsetclass.models.conjugate.predictive._predictor import Conjugate
from jsetclass.models.conjugate.predictive._refining import URGENT, Refiner

__all__ = [
    "URGENT",
    "Conjugate",
    "Estimate",
    "Imputations",
    "Observed",
    "Refiner",
    "Roots",
    "Scales",
    "ghk_path",
    "latent_tiles",
    "log_density",
    "lower_factors",
    "mean_of",
    "root_of",
    "tiles",
    "uniforms_for",
    "weighted_mean",
    "whole_batches",
]
