"""Each class follows the user's own NumPyro model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from jsetclass.models.families._by_nuts import draw
from jsetclass.models.families._interface import FittedFamily, Inference, Training
from jsetclass.models.folds import LARGE_FOLD, ByDraws, Refit, Reweigh, Step
from jsetclass.models.predictive import MIN_EFFECTIVE_DRAWS, REFITTED, TRUSTED, OwnDraws, Sampled
from jsetclass.models.samplers import OwnProblems

REPAIR_CHAINS = 2


@dataclass(frozen=True)
class Own:
    model: Callable[..., Any]

    name = "custom"
    elliptical = False
    has_closed_form = False

    def fit(self, training: Training, inference: Inference) -> FittedFamily:
        q = training.rows.shape[1] - training.d
        problems = OwnProblems(self.model, q, training.rows, training.members)
        run = draw(problems, training, inference)
        assert isinstance(run.draws, OwnDraws)
        refit = partial(
            Refit,
            run,
            training.rows,
            least=MIN_EFFECTIVE_DRAWS,
            final=True,
            progress=inference.progress,
        )
        # With no closed form, a fold that importance sampling cannot carry is drawn afresh.
        steps: list[Step] = [refit(chains=inference.chains, status=TRUSTED)]
        if inference.loo != "refit":
            steps = [
                Reweigh(
                    run.draws,
                    training.rows,
                    training.y,
                    training.counts,
                    MIN_EFFECTIVE_DRAWS,
                    thrifty=True,
                ),
                refit(chains=min(inference.chains, REPAIR_CHAINS), status=REFITTED),
            ]
        folds = ByDraws(Sampled(run.draws), 0 if inference.loo == "refit" else LARGE_FOLD, steps)
        return FittedFamily(None, Sampled(run.draws.for_later()), run.health, folds)
