"""The settings that are chosen by name: types that an editor can complete, and their meanings."""

from collections.abc import Callable
from typing import Literal, TypeAlias

Criterion: TypeAlias = Literal["exact", "within_block", "covered", "block_covered"]
Guarantee: TypeAlias = Literal["marginal", "per_class", "clustered"]
Inference: TypeAlias = Literal["nuts", "exact", "gibbs", "auto"]
LeaveOut: TypeAlias = Literal["importance", "refit"]
FamilyName: TypeAlias = Literal["normal", "student", "auto"]
# ``model(x)`` or ``model(x, covariates)``, for the rows of one class.
NumPyroModel: TypeAlias = Callable[..., object]

COVERAGE = ("covered", "block_covered")
# What it takes to earn each of the paper's R1..R4.
MEANINGS = (
    "is the true class alone",
    "holds the true class and no other block",
    "holds the true class",
    "holds a class of the true block",
)
