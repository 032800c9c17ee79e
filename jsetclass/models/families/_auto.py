"""Each class is a weighted product of simple densities. Nothing is sampled."""

from dataclasses import replace

import numpy as np

from jsetclass.models.augmented import fit_by_em
from jsetclass.models.conjugate import Exact, class_moments
from jsetclass.models.ensemble import InParts
from jsetclass.models.families._interface import FittedFamily, Inference, Training
from jsetclass.models.folds import StandIn


class Auto:
    name = "auto"
    elliptical = True
    has_closed_form = False
    samples = False

    def fit(self, training: Training, inference: Inference) -> FittedFamily:
        """The normal stands in for strangers. The product itself comes of the folds."""
        rows, y, members, counts, d = training[:5]
        if np.isnan(rows).any():
            stand_in = StandIn.of_em(fit_by_em(rows, members, d, False, None), rows, y, d, None)
        else:
            moments = class_moments(rows, members, counts, across_hosts=False)
            stand_in = StandIn.of_moments(moments, rows, y, d, None)
        stand_in = replace(stand_in, only_for_distances=True)
        outline = stand_in.for_new_rows()
        return FittedFamily(
            stand_in, Exact(outline), None, InParts(d, outline, inference.loo == "refit")
        )
