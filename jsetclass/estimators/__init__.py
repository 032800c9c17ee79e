"""scikit-learn classes: labels and data frames in, a fitted record out."""

from jsetclass.estimators._bayes import BayesSetClassifier
from jsetclass.estimators._compare import compare
from jsetclass.estimators._scorers import set_scorer
from jsetclass.estimators._selection import best_population
from jsetclass.estimators._settings import PAPER
from jsetclass.estimators._wrapper import SetClassifier
from jsetclass.estimators.diagnostics import Identification

__all__ = [
    "PAPER",
    "BayesSetClassifier",
    "Identification",
    "SetClassifier",
    "best_population",
    "compare",
    "set_scorer",
]
