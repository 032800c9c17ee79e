"""Leaving rows out. Nothing here knows the family: it is given the steps to take."""

from jsetclass.models.folds._downdate import Downdate
from jsetclass.models.folds._importance import LARGE_FOLD, Reweigh
from jsetclass.models.folds._leave_out import FoldMethod, Step, leave_out
from jsetclass.models.folds._refit import Refit

__all__ = ["LARGE_FOLD", "Downdate", "FoldMethod", "Refit", "Reweigh", "Step", "leave_out"]
