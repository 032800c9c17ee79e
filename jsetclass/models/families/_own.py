"""Each class follows the user's own NumPyro model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jsetclass.models.families._by_nuts import fit_by_draws_alone
from jsetclass.models.families._interface import FittedFamily, Inference, Training
from jsetclass.models.predictive import OwnDraws, Sampled
from jsetclass.models.samplers import OwnProblems


@dataclass(frozen=True)
class Own:
    model: Callable[..., Any]

    name = "custom"
    elliptical = False
    has_closed_form = False

    def fit(self, training: Training, inference: Inference) -> FittedFamily:
        q = training.rows.shape[1] - training.d
        problems = OwnProblems(self.model, q, training.rows, training.members)
        fitted = fit_by_draws_alone(problems, None, training, inference)
        assert isinstance(fitted.posterior.draws, OwnDraws)
        return fitted._replace(posterior=Sampled(fitted.posterior.draws.for_later()))
