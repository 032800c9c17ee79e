"""The normal and the Student-t, with covariates and missing values, as a model for ``sampling``.

``_model`` is what NUTS samples. ``_normal`` draws it from the statistics of complete normal rows,
and ``_rows`` from any other rows. ``_classes`` draws the classes whose folds Gibbs finds.
"""

from jsetclass.models.sampling.built_in._normal import fit as fit_on_statistics
from jsetclass.models.sampling.built_in._rows import (
    draw_classes,
    fit as fit_on_rows,
    log_jacobian,
    standard_rows,
)

__all__ = ["draw_classes", "fit_on_rows", "fit_on_statistics", "log_jacobian", "standard_rows"]
