"""The settings that are chosen by name, as types that an editor can complete."""

from collections.abc import Callable
from typing import Literal, TypeAlias

Criterion: TypeAlias = Literal["exact", "within_block", "covered", "block_covered"]
Guarantee: TypeAlias = Literal["marginal", "per_class", "clustered"]
Inference: TypeAlias = Literal["nuts", "exact", "gibbs", "auto"]
LeaveOut: TypeAlias = Literal["importance", "refit"]
FamilyName: TypeAlias = Literal["normal", "student", "auto"]
# ``model(x)`` or ``model(x, covariates)``, for the rows of one class.
NumPyroModel: TypeAlias = Callable[..., object]
