"""A blocked Gibbs sampler for the normal and Student-t families."""

from jsetclass.models.samplers.gibbs._chains import GIBBS_WARMUP, Gibbs
from jsetclass.models.samplers.gibbs._packing import gibbs_seconds

__all__ = ["GIBBS_WARMUP", "Gibbs", "gibbs_seconds"]
