"""Categorical traits: a smoothed table of frequencies for each.

Given the class, each is taken as independent of all other traits. A *code* is a category's number
within its trait, from 0, and NaN where the value is missing.
"""

from jsetclass.models.categories._frequencies import (
    CategoricalTraits,
    Codes,
    Frequencies,
    checked_columns,
    left_out_by_trait,
)

__all__ = [
    "CategoricalTraits",
    "Codes",
    "Frequencies",
    "checked_columns",
    "left_out_by_trait",
]
