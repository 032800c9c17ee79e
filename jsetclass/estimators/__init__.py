"""scikit-learn classes: labels and data frames in, a fitted record out."""

from jsetclass.estimators._bayes import BayesSetClassifier
from jsetclass.estimators._compare import compare
from jsetclass.estimators._scorers import set_scorer
from jsetclass.estimators._selection import best_population
from jsetclass.estimators._settings import PAPER
from jsetclass.estimators._sources import GivenProbabilities
from jsetclass.estimators._wrapper import SetClassifier
from jsetclass.estimators.diagnostics import Identification, Outcome

__all__ = [
    "PAPER",
    "BayesSetClassifier",
    "GivenProbabilities",
    "Identification",
    "Outcome",
    "SetClassifier",
    "best_population",
    "compare",
    "set_scorer",
]
