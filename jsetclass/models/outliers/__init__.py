"""Rows that fit no class: outliers among new rows, and entry errors among fitted ones."""

from jsetclass.models.outliers._entry_errors import entry_errors
from jsetclass.models.outliers._fences import Fences, TraitLimits
from jsetclass.models.outliers._fit import SMALL_P, OutlierTests, Reference, fit
from jsetclass.models.outliers._scores import OutlierScore, traits_to_blame
from jsetclass.models.outliers._unfitted import fences_around, gross_errors

__all__ = [
    "SMALL_P",
    "Fences",
    "OutlierScore",
    "OutlierTests",
    "Reference",
    "TraitLimits",
    "entry_errors",
    "fences_around",
    "fit",
    "gross_errors",
    "traits_to_blame",
]
