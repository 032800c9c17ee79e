"""Rows as the models take them: covariates beside traits, in standard units."""

from jsetclass.models.rows._indexing import indices_by, patterns
from jsetclass.models.rows._scaling import Rows, Scaling, standardise, unscaled, with_constant
from jsetclass.models.rows._table import as_table

__all__ = [
    "Rows",
    "Scaling",
    "as_table",
    "indices_by",
    "patterns",
    "standardise",
    "unscaled",
    "with_constant",
]
