"""NUTS, with each kind of model posed as a problem for it; and Gibbs."""

from jsetclass.models.samplers._batching import folds_at_once
from jsetclass.models.samplers._health import Health
from jsetclass.models.samplers._interface import FoldSampler, Problems, Sampler
from jsetclass.models.samplers._nuts import Run, chain_numbers, in_lockstep, sample, sample_classes
from jsetclass.models.samplers._nuts_folds import NutsFolds
from jsetclass.models.samplers._on_statistics import NormalProblems, NormalTarget, roots_of
from jsetclass.models.samplers._own_problems import OwnProblems
from jsetclass.models.samplers._row_problems import RowProblems

__all__ = [
    "FoldSampler",
    "Health",
    "NormalProblems",
    "NormalTarget",
    "NutsFolds",
    "OwnProblems",
    "Problems",
    "RowProblems",
    "Run",
    "Sampler",
    "chain_numbers",
    "folds_at_once",
    "in_lockstep",
    "roots_of",
    "sample",
    "sample_classes",
]
