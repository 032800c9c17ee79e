"""Each class follows the user's own NumPyro model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from jsetclass.models._likelihood import REFITTED, TRUSTED
from jsetclass.models.families._by_nuts import draw
from jsetclass.models.families._interface import FittedFamily, Inference, Training
from jsetclass.models.folds import ByDraws, Refit, Reweigh
from jsetclass.models.montecarlo import LARGE_FOLD, MIN_EFFECTIVE_DRAWS, Sampled
from jsetclass.models.montecarlo.custom import CustomDraws, CustomProblems

REPAIR_CHAINS = 2


@dataclass(frozen=True)
class Own:
    model: Callable[..., Any]

    name = "custom"
    elliptical = False
    has_closed_form = False
    samples = True

    def fit(self, training: Training, inference: Inference) -> FittedFamily:
        q = training.rows.shape[1] - training.d
        problems = CustomProblems(self.model, q, training.rows, training.members)
        run = draw(problems, training, inference)
        assert isinstance(run.draws, CustomDraws)
        refit = partial(
            Refit,
            run,
            training.rows,
            least=MIN_EFFECTIVE_DRAWS,
            final=True,
            progress=inference.progress,
        )
        first_pass = Sampled(run.draws)
        if inference.loo == "refit":
            folds = ByDraws(first_pass, 0, [refit(chains=inference.chains, status=TRUSTED)])
        else:
            # With no closed form, a fold that importance sampling cannot carry is drawn afresh.
            reweigh = Reweigh(
                run.draws,
                training.rows,
                training.y,
                training.counts,
                MIN_EFFECTIVE_DRAWS,
                thrifty=True,
            )
            repair = refit(chains=min(inference.chains, REPAIR_CHAINS), status=REFITTED)
            folds = ByDraws(first_pass, LARGE_FOLD, [reweigh, repair])
        return FittedFamily(None, Sampled(run.draws.for_later()), run.health, folds)
