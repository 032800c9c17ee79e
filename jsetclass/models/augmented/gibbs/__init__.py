"""A blocked Gibbs sampler for the normal and Student-t families."""

from jsetclass.models.augmented.gibbs._chains import Gibbs, gibbs_warmup
from jsetclass.models.augmented.gibbs._packing import gibbs_seconds, layout_of

__all__ = ["Gibbs", "gibbs_seconds", "gibbs_warmup", "layout_of"]
