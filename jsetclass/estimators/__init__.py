"""scikit-learn classes: labels, data frames and fitted state on top of the array functions."""

from jsetclass.estimators._bayes import BayesSetClassifier
from jsetclass.estimators._scorers import set_scorer
from jsetclass.estimators._selection import best_population
from jsetclass.estimators._wrapper import SetClassifier

__all__ = ["BayesSetClassifier", "SetClassifier", "best_population", "set_scorer"]
