"""From the user's frames, labels and cells to the numbers that the models take."""

from jsetclass.estimators.inputs._class_prior import (
    CLASS_PRIORS,
    class_prior_of,
    for_rows_of,
    shares_of,
)
from jsetclass.estimators.inputs._columns import NO_COVARIATES, Columns, Covariates, Inputs
from jsetclass.estimators.inputs._readings import (
    BELOW_LIMIT,
    Cells,
    Reading,
    Takes,
    assumed_limits,
    interval_in,
    readings_of,
    short,
)
from jsetclass.estimators.inputs._spelled import Spelling, with_numbers_read

__all__ = [
    "BELOW_LIMIT",
    "CLASS_PRIORS",
    "NO_COVARIATES",
    "Cells",
    "Columns",
    "Covariates",
    "Inputs",
    "Reading",
    "Spelling",
    "Takes",
    "assumed_limits",
    "class_prior_of",
    "for_rows_of",
    "interval_in",
    "readings_of",
    "shares_of",
    "short",
    "with_numbers_read",
]
