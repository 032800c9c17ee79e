"""What NUTS needs to be told of a model, and what any sampler offers."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int, Key, UInt32

from jsetclass._arrays import Array, PyTree
from jsetclass.models.predictive import Draws, EllipticalDraws
from jsetclass.models.prior import OneClass
from jsetclass.models.samplers._health import superchains


class Target(Protocol):
    """A posterior for NUTS. It must be hashable: equal targets share their compiled code."""

    @property
    def dimension(self) -> int: ...

    @property
    def nuts_options(self) -> dict[str, Any]: ...

    @property
    def is_light(self) -> bool:
        """Whether a step is only a little elementwise arithmetic."""

    def __hash__(self) -> int: ...

    def start(self, key: Key[Array, ""], problem: PyTree) -> Float[Array, "dimension"]: ...

    def potential(self, theta: Float[Array, "dimension"], problem: PyTree) -> Float[Array, ""]: ...


class Problems(Protocol):
    """Poses each class, with or without some of its rows, as a problem for a target."""

    default_warmup: int

    @property
    def target(self) -> Target: ...

    def problem(self, c: int, left_out: Int[np.ndarray, "rows"]) -> tuple[PyTree, Any]:
        """What the target needs, and the context that turns its output into draws."""

    def draws(
        self, theta: Float[np.ndarray, "problems L dimension"], context: list[Any]
    ) -> Draws: ...


class FoldSampler(Protocol):
    def sample_folds(
        self, folds: list[OneClass], chains: int, draws: int
    ) -> Iterator[tuple[int, EllipticalDraws]]:
        """Each fold's position and draws, in any order."""


class Sampler(NamedTuple):
    chains: int
    draws: int
    warmup: int
    seed: int  # of up to 64 bits

    def key_data(self) -> UInt32[np.ndarray, "2"]:
        return np.array(divmod(self.seed, 2**32), np.uint32)

    def leaders(self) -> Int[np.ndarray, "chains"]:
        """For each chain, the one whose starting point it shares."""
        return np.arange(self.chains) % superchains(self.chains, self.draws)
