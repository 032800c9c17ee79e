"""What the families share when they are fitted by NUTS."""

from functools import partial

from jsetclass.models.families._interface import FittedFamily, Inference, Training
from jsetclass.models.folds import LARGE_FOLD, FoldMethod, Refit, Reweigh, StandIn
from jsetclass.models.predictive import MIN_EFFECTIVE_DRAWS, REFITTED, TRUSTED, Sampled
from jsetclass.models.prior import pilot_fit
from jsetclass.models.samplers import Problems, RowProblems, Run, Sampler, sample_classes

REPAIR_CHAINS = 2


def draw(problems: Problems, training: Training, inference: Inference) -> Run:
    warmup = inference.warmup or problems.default_warmup
    sampler = Sampler(inference.chains, inference.draws, warmup, inference.seed)
    runs_each = len(training.y) if inference.loo == "refit" else 1
    return sample_classes(
        problems,
        sampler,
        len(training.counts),
        runs_each,
        inference.progress,
        training.across_hosts,
    )


def fit_by_draws_alone(
    problems: Problems, stand_in: StandIn | None, training: Training, inference: Inference
) -> FittedFamily:
    """With no closed form, a fold that importance sampling cannot carry is drawn afresh."""
    run = draw(problems, training, inference)
    refit = partial(
        Refit,
        run,
        training.rows,
        least=MIN_EFFECTIVE_DRAWS,
        final=True,
        progress=inference.progress,
    )
    if inference.loo == "refit":
        folds = FoldMethod(0, [refit(chains=inference.chains, status=TRUSTED)])
    else:
        reweigh = Reweigh(
            run.draws, training.rows, training.y, training.counts, MIN_EFFECTIVE_DRAWS, thrifty=True
        )
        repair = refit(chains=min(inference.chains, REPAIR_CHAINS), status=REFITTED)
        folds = FoldMethod(LARGE_FOLD, [reweigh, repair])
    return FittedFamily(stand_in, Sampled(run.draws), run.health, folds)


def fit_row_by_row(training: Training, inference: Inference, heavy: bool) -> FittedFamily:
    """The normal with gaps, or with ``heavy`` tails the Student-t."""
    pilot = pilot_fit(training.rows, training.members, training.d, heavy, training.prior)
    problems = RowProblems(pilot, training.rows, training.members, training.d, heavy)
    stand_in = StandIn.of_pilot(pilot, training.rows, training.y, training.d, training.prior)
    return fit_by_draws_alone(problems, stand_in, training, inference)
