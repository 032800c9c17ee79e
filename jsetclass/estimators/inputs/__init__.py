"""From the user's frames, labels and cells to the numbers that the models take."""

from jsetclass.estimators.inputs._columns import NO_COVARIATES, Columns, Covariates, Inputs
from jsetclass.estimators.inputs._frames import (
    as_frame,
    as_numbers,
    cell,
    column_names,
    in_fitted_order,
    locate,
)
from jsetclass.estimators.inputs._labels import (
    WEIGHTS_ARE_BY_CLASS,
    as_labels,
    by_class,
    checked_groups,
    class_numbers,
    find_classes,
    numbers_by_class,
    positions,
    set_names,
)
from jsetclass.estimators.inputs._readings import (
    BELOW_LIMIT,
    Cells,
    Reading,
    assumed_limits,
    interval_in,
    readings_of,
    short,
)

__all__ = [
    "BELOW_LIMIT",
    "NO_COVARIATES",
    "WEIGHTS_ARE_BY_CLASS",
    "Cells",
    "Columns",
    "Covariates",
    "Inputs",
    "Reading",
    "as_frame",
    "as_labels",
    "as_numbers",
    "assumed_limits",
    "by_class",
    "cell",
    "checked_groups",
    "class_numbers",
    "column_names",
    "find_classes",
    "in_fitted_order",
    "interval_in",
    "locate",
    "numbers_by_class",
    "positions",
    "readings_of",
    "set_names",
    "short",
]
