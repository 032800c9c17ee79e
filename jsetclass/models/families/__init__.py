"""The families: each joins a prior, a sampler, a predictive density and a way to leave out."""

from jsetclass.models.families._choice import chosen_family, settled, why_no_bounds, why_no_gaps
from jsetclass.models.families._interface import Family, Inference, Training

__all__ = [
    "Family",
    "Inference",
    "Training",
    "chosen_family",
    "settled",
    "why_no_bounds",
    "why_no_gaps",
]
