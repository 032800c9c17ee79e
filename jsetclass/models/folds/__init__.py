"""Leaving rows out. Nothing here knows the family: it is given a stand-in and steps to take."""

from jsetclass.models.folds._by_completions import ByImputations, EveryFold
from jsetclass.models.folds._by_draws import ByDraws
from jsetclass.models.folds._downdate import Downdate
from jsetclass.models.folds._importance import Reweigh
from jsetclass.models.folds._in_closed_form import in_closed_form
from jsetclass.models.folds._interface import FoldMethod, Table
from jsetclass.models.folds._leave_out import leave_out
from jsetclass.models.folds._priors import under_own_priors
from jsetclass.models.folds._refit import Refit
from jsetclass.models.folds._stand_in import StandIn

__all__ = [
    "ByDraws",
    "ByImputations",
    "Downdate",
    "EveryFold",
    "FoldMethod",
    "Refit",
    "Reweigh",
    "StandIn",
    "Table",
    "in_closed_form",
    "leave_out",
    "under_own_priors",
]
