"""``family="auto"``: an ensemble of simple class densities, the candidates.

Its log f is a weighted sum of theirs. The weights are found by stacking (Wolpert 1992): they
minimise the log loss of rows that the candidates were not fitted on.
"""

from jsetclass.models.ensemble._candidates import FrequencyTables
from jsetclass.models.ensemble._centres import MOST_CENTRES, Centres
from jsetclass.models.ensemble._fit import fit, split_count
from jsetclass.models.ensemble._folds import FoldedRows, case_of
from jsetclass.models.ensemble._forest import Forest
from jsetclass.models.ensemble._histograms import Histograms
from jsetclass.models.ensemble._l1_kernels import L1Kernels
from jsetclass.models.ensemble._logistic import Logistic
from jsetclass.models.ensemble._members import Indicators, Learner
from jsetclass.models.ensemble._predictor import Ensemble, FoldLearners
from jsetclass.models.ensemble._t_densities import TDensities
from jsetclass.models.ensemble._view import Transform

__all__ = [
    "MOST_CENTRES",
    "Centres",
    "Ensemble",
    "FoldLearners",
    "FoldedRows",
    "Forest",
    "FrequencyTables",
    "Histograms",
    "Indicators",
    "L1Kernels",
    "Learner",
    "Logistic",
    "TDensities",
    "Transform",
    "case_of",
    "fit",
    "split_count",
]
