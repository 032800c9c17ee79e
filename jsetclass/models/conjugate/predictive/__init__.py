"""The ``Conjugate`` predictor: the closed form, averaged over imputations of the fitted rows.

Such a mean (Gelfand & Smith 1990) is right far out in the tails, where a mean of densities over
parameter draws rests on one draw. The work is ragged and needs float64, so like the
closed form it runs on the host.
"""

from jsetclass.models.conjugate.predictive._imputations import Imputations
from jsetclass.models.conjugate.predictive._means import (
    URGENT,
    Answer,
    Estimate,
    Refiner,
    mean_of,
    whole_batches,
)
from jsetclass.models.conjugate.predictive._predictor import Conjugate

__all__ = [
    "URGENT",
    "Answer",
    "Conjugate",
    "Estimate",
    "Imputations",
    "Refiner",
    "mean_of",
    "whole_batches",
]
