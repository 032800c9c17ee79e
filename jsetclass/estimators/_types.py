"""What the estimators take, as types."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

import pandas as pd
from narwhals.typing import IntoDataFrame
from scipy import sparse

from jsetclass._arrays import ArrayLike
from jsetclass._choices import Criterion, Guarantee
from jsetclass.rewards import Reward

Data: TypeAlias = pd.DataFrame | IntoDataFrame | ArrayLike | sparse.sparray | sparse.spmatrix
"""An array, or a table of pandas, Polars or Arrow. Only some classifiers take a sparse matrix."""

Column: TypeAlias = pd.Series | ArrayLike | Sequence[Hashable]
"""One value for each row."""

ColumnNames: TypeAlias = str | int | Sequence[str | int]
"""Columns of X, by name or by position."""

ByClass: TypeAlias = Mapping[Any, float] | pd.Series | ArrayLike
"""Numbers by class label, or in the order of ``classes_``."""

ByTrait: TypeAlias = float | Mapping[Any, float]
"""One number for all traits, or numbers by trait."""

ClassBlocks: TypeAlias = Mapping[Any, Hashable] | pd.Series | pd.DataFrame | ArrayLike
"""Each class's block, or its path in a class tree."""

ClassWeights: TypeAlias = Literal["observation", "class", "rare"] | ByClass
"""How much each class counts in a rate."""

ClassPrior: TypeAlias = (
    Literal["proportional", "flat", "estimate"] | ByClass | Collection[Any] | pd.DataFrame
)
"""Class shares. A collection is a species list, or holds a prior for each row."""


Mend: TypeAlias = (
    bool | Collection[Literal["replicates", "entry_errors", "row_numbers", "unknowns"]]
)
"""Whether a fit acts on the faults that it finds, or on which kinds."""


class Tunable(TypedDict, total=False):
    """What ``retune`` can change. A ``SetClassifier`` has no class prior or temperature."""

    blocks: ClassBlocks | None
    eps: float | tuple[float, ...]
    criterion: Criterion
    delta: float
    weights: ClassWeights
    frequency: ByClass | None
    guarantee: Guarantee | Literal["auto"] | None
    confidence: float | None
    allow_empty: bool | Literal["auto"]
    keep_above: float | Literal["auto"] | None
    class_delta: float | Literal["auto"] | None
    reward: Reward | None
    link: Literal["log", "identity"]
    class_prior: ClassPrior
    temperature: float | Literal["auto"]
    outlier_level: float | None
