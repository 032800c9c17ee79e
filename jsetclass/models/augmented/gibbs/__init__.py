"""A blocked Gibbs sampler for the normal and Student-t families."""

from jsetclass.models.augmented.gibbs._sampler import GIBBS_WARMUP, Gibbs
from jsetclass.models.augmented.gibbs._shapes import gibbs_seconds, layout_of

__all__ = ["GIBBS_WARMUP", "Gibbs", "gibbs_seconds", "layout_of"]
