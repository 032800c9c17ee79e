"""What a family is given, and what it must give back."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from jsetclass._progress import Progress
from jsetclass.models._method import Posterior
from jsetclass.models.conjugate import Recipe
from jsetclass.models.data import Bounds, Rows
from jsetclass.models.folds import FoldMethod, StandIn
from jsetclass.models.montecarlo import Health, Sampler


class Training(NamedTuple):
    """Labelled rows, and how to make their prior, in the units that the family asked for."""

    rows: Rows
    y: Int[np.ndarray, "n"]
    members: list[np.ndarray]  # each class's rows on this host
    counts: Int[np.ndarray, "N"]  # on all hosts
    d: int
    prior: Recipe
    across_hosts: bool
    bounds: Bounds | None = None
    rounding: Float[np.ndarray, "q+d"] | float = 0.0  # as in ``Scaling.rounding``


class Inference(NamedTuple):
    """The arguments of ``fit`` that say how to compute."""

    method: str  # "auto" has been settled
    loo: str
    chains: int
    draws: int
    warmup: int | None
    seed: int
    progress: Progress

    def sampler(self, default_warmup: int) -> Sampler:
        return Sampler(self.chains, self.draws, self.warmup or default_warmup, self.seed)


class FittedFamily(NamedTuple):
    """A family with a ``Prior`` has a ``stand_in``. If that is the model, it needs no ``folds``."""

    stand_in: StandIn | None
    posterior: Posterior
    health: Health | None
    folds: FoldMethod | None


class Family(Protocol):
    """A model of one class's rows."""

    @property
    def name(self) -> str: ...

    @property
    def elliptical(self) -> bool:
        """Whether it has a mean and a scale matrix, and so takes a ``Prior`` and standard units."""

    @property
    def has_closed_form(self) -> bool:
        """On complete rows."""

    @property
    def samples(self) -> bool:
        """Whether it has any use for a sampler, and so for ``inference``."""

    def fit(self, training: Training, inference: Inference) -> FittedFamily: ...
