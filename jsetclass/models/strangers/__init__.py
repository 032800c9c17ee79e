"""Rows that fit no class: new ones that are strangers, and fitted ones that are entry errors."""

from jsetclass.models.strangers._entry_errors import entry_errors
from jsetclass.models.strangers._odd_traits import oddest_trait, traits_to_blame
from jsetclass.models.strangers._placing import placed_in, placed_in_nearest
from jsetclass.models.strangers._reference import Reference, reference_of
from jsetclass.models.strangers._yardstick import Yardstick

__all__ = [
    "Reference",
    "Yardstick",
    "entry_errors",
    "oddest_trait",
    "placed_in",
    "placed_in_nearest",
    "reference_of",
    "traits_to_blame",
]
