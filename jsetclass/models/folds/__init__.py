"""Leaving rows out. Nothing here knows the family: it is given a stand-in and steps to take."""

from jsetclass.models.folds._by_completions import ByCompletions, EveryFold
from jsetclass.models.folds._by_draws import ByDraws
from jsetclass.models.folds._downdate import Downdate
from jsetclass.models.folds._importance import LARGE_FOLD, Reweigh
from jsetclass.models.folds._in_closed_form import in_closed_form
from jsetclass.models.folds._interface import FoldMethod, Table
from jsetclass.models.folds._leave_out import leave_out
from jsetclass.models.folds._other_rows import moment_seconds
from jsetclass.models.folds._priors import ROUNDING, batch_count, run_length, under_own_priors
from jsetclass.models.folds._refit import Refit
from jsetclass.models.folds._stand_in import StandIn

__all__ = [
    "LARGE_FOLD",
    "ROUNDING",
    "ByCompletions",
    "ByDraws",
    "Downdate",
    "EveryFold",
    "FoldMethod",
    "Refit",
    "Reweigh",
    "StandIn",
    "Table",
    "batch_count",
    "in_closed_form",
    "leave_out",
    "moment_seconds",
    "run_length",
    "under_own_priors",
]
