"""The paper's method for any model of one class, as JAX programs of fixed shapes.

Read ``_model``, ``_draws`` and ``_folds``, in that order: what a model is, how NUTS draws each
class's parameters, and how the mean over those draws leaves rows out. ``_laplace`` starts the
chains, ``_psis`` smooths the folds' weights, and ``_refits`` draws the worst folds afresh.

Under a transform these steps are one program. Outside one, the host calls them in turn, so that it
can use every core and show progress.
"""

from jsetclass.models.montecarlo.pipeline._draws import ChainSettings, FitInputs, Host, draw_classes
from jsetclass.models.montecarlo.pipeline._folds import cell_count
from jsetclass.models.montecarlo.pipeline._left_out import (
    Estimates,
    Scheme,
    estimates_of,
    left_out_likelihoods,
    padded_table,
    weighted_folds,
)
from jsetclass.models.montecarlo.pipeline._model import DrawnModel, FoldTable, one_class_of

__all__ = [
    "ChainSettings",
    "DrawnModel",
    "Estimates",
    "FitInputs",
    "FoldTable",
    "Host",
    "Scheme",
    "cell_count",
    "draw_classes",
    "estimates_of",
    "left_out_likelihoods",
    "one_class_of",
    "padded_table",
    "weighted_folds",
]
