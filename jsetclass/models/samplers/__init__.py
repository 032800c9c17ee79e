"""NUTS, with each kind of model posed as a problem for it; and Gibbs."""

from jsetclass.models.samplers._nuts_folds import FoldSampler, NutsFolds
from jsetclass.models.samplers._row_problems import RowProblems

__all__ = ["FoldSampler", "NutsFolds", "RowProblems"]
