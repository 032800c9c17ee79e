"""The prior that a fit estimates, for oracles that take it as given."""

import numpy as np

from jsetclass import models


def default_prior(X, y):
    """Of the normal family. It does not depend on the draws, so there are few."""
    halves = np.arange(len(y)) % 2
    return models.fit(X, y, inference="gibbs", folds=halves, draws=16, warmup=1)[0].prior
