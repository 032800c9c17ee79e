"""A blocked Gibbs sampler for the normal and Student-t families.

It is monotone data augmentation (Li 1988; Liu 1993): it draws only the missing values that keep a
class's pattern from being monotone. ``_sweep`` is one step, ``_chains`` runs many, and ``_sampler``
is what a fit calls. ``_shapes`` and ``_packing`` lay ragged classes out in arrays of one shape.
"""

from jsetclass.models.augmented.gibbs._sampler import GIBBS_WARMUP, Gibbs
from jsetclass.models.augmented.gibbs._shapes import gibbs_seconds, layout_of

__all__ = ["GIBBS_WARMUP", "Gibbs", "gibbs_seconds", "layout_of"]
