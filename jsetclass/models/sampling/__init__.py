"""The paper's method for any model of one class: few draws by NUTS, weighted to be worth many.

Read the files in this order:

- ``_model``: what a model is, and its potentials and densities.
- ``_mode`` and ``_nuts``: where the chains start, and how they run.
- ``_weights``: control variates, and the means and errors that they give.
- ``_folds``, ``_psis`` and ``_shifts``: how those means leave rows out.
- ``_rounds`` and ``_fit``: drawing until the probabilities are settled, and refits.
- ``_joint``: how one model of all classes passes for a model of one.

``custom`` makes such a model of a user's NumPyro function, and ``built_in`` of our own families.

Only potentials, densities and the legs of NUTS are compiled. All else is written once, and runs in
NumPy on the host, or under a transform as part of one program.
"""

from jsetclass.models.sampling._folds import (
    Estimates,
    SortedRows,
    estimates_of_new_rows,
    weighted_folds,
)
from jsetclass.models.sampling._model import Drawn
from jsetclass.models.sampling._rounds import draws_of_a_chain
from jsetclass.models.sampling._weights import equal_weights

__all__ = [
    "Drawn",
    "Estimates",
    "SortedRows",
    "draws_of_a_chain",
    "equal_weights",
    "estimates_of_new_rows",
    "weighted_folds",
]
