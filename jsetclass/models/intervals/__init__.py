"""Cells that are known only to lie between bounds, and the normal law cut off at them."""

from jsetclass.models.intervals._bounds import Bounds, checked_bounds
from jsetclass.models.intervals._propagation import Sites, latent_moments
from jsetclass.models.intervals._truncated import TruncatedT, log_mass, truncated_quantile

__all__ = [
    "Bounds",
    "Sites",
    "TruncatedT",
    "checked_bounds",
    "latent_moments",
    "log_mass",
    "truncated_quantile",
]
