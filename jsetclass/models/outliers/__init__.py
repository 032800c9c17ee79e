"""Rows that fit no class: outliers among new rows, and entry errors among fitted ones."""

from jsetclass.models.outliers._entry_errors import entry_errors
from jsetclass.models.outliers._fit import Reference, fit
from jsetclass.models.outliers._scores import OutlierScore, oddest_trait, traits_to_blame

__all__ = ["OutlierScore", "Reference", "entry_errors", "fit", "oddest_trait", "traits_to_blame"]
