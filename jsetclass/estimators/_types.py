"""What the estimators take, as types."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

import pandas as pd
from narwhals.typing import IntoDataFrame
from scipy import sparse

from jsetclass._arrays import ArrayLike
from jsetclass._choices import Criterion, Guarantee
from jsetclass.rewards import Reward

# Rows by columns: an array, or a table of pandas, Polars or Arrow. A sparse matrix is only for a
# classifier that takes one.
Data: TypeAlias = pd.DataFrame | IntoDataFrame | ArrayLike | sparse.sparray | sparse.spmatrix
# One value for each row.
Column: TypeAlias = pd.Series | ArrayLike | Sequence[Hashable]
# Columns of X, by name or by position.
ColumnNames: TypeAlias = str | int | Sequence[str | int]
# Numbers by class label, or in the order of ``classes_``.
ByClass: TypeAlias = Mapping[Any, float] | pd.Series | ArrayLike
# One number for all traits, or numbers by trait.
ByTrait: TypeAlias = float | Mapping[Any, float]
# Each class's block, or its path in a class tree.
ClassBlocks: TypeAlias = Mapping[Any, Hashable] | pd.Series | pd.DataFrame | ArrayLike
ClassWeights: TypeAlias = Literal["observation", "class", "rare"] | ByClass
# A collection is a species list, or holds a prior for each row.
ClassPrior: TypeAlias = (
    Literal["proportional", "flat", "estimate"] | ByClass | Collection[Any] | pd.DataFrame
)


class Tunable(TypedDict, total=False):
    """What ``retune`` can change. The last three need a ``BayesSetClassifier``."""

    blocks: ClassBlocks | None
    eps: float | tuple[float, ...]
    criterion: Criterion
    delta: float
    weights: ClassWeights
    frequency: ByClass | None
    guarantee: Guarantee | None
    confidence: float | None
    allow_empty: bool
    keep_above: float | None
    reward: Reward | None
    link: Literal["log", "identity"]
    class_prior: ClassPrior
    temperature: float | Literal["auto"]
    outlier_level: float | None
