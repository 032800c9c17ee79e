"""NUTS, and each kind of model posed as a problem for it."""

from jsetclass.models.samplers._health import Health
from jsetclass.models.samplers._interface import Problems, Sampler
from jsetclass.models.samplers._nuts import Run, sample, sample_classes
from jsetclass.models.samplers._on_statistics import NormalProblems
from jsetclass.models.samplers._own_problems import OwnProblems
from jsetclass.models.samplers._row_problems import RowProblems

__all__ = [
    "Health",
    "NormalProblems",
    "OwnProblems",
    "Problems",
    "RowProblems",
    "Run",
    "Sampler",
    "sample",
    "sample_classes",
]
