"""Rows that fit no class: outliers among new rows, and entry errors among fitted ones."""

from jsetclass.models.outliers._entry_errors import entry_errors
from jsetclass.models.outliers._fences import Fences
from jsetclass.models.outliers._fit import Reference, fit
from jsetclass.models.outliers._limits import TraitLimits
from jsetclass.models.outliers._scores import OutlierScore, traits_to_blame

__all__ = [
    "Fences",
    "OutlierScore",
    "Reference",
    "TraitLimits",
    "entry_errors",
    "fit",
    "traits_to_blame",
]
