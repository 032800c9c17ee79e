"""What the normal with gaps or bounds and the Student-t share."""

from jsetclass.models.augmented import OneClass, RowProblems, fit_by_em
from jsetclass.models.augmented.gibbs import GIBBS_WARMUP, Gibbs
from jsetclass.models.families._by_nuts import draw
from jsetclass.models.families._interface import FittedFamily, Inference, Training
from jsetclass.models.folds import ByImputations, EveryFold, StandIn
from jsetclass.models.montecarlo import EllipticalDraws, Sampled


def fit_by_completions(training: Training, inference: Inference, heavy: bool) -> FittedFamily:
    """Whichever sampler draws the classes, Gibbs repairs their folds, since it is far quicker."""
    rows, y, members = training.rows, training.y, training.members
    d, given, bounds = training.d, training.prior, training.bounds
    em = fit_by_em(rows, members, d, heavy, given, bounds=bounds)
    stand_in = StandIn.of_em(em, rows, y, d, given, bounds)
    classes = [OneClass.of_em(em, rows, d, c, own, bounds) for c, own in enumerate(members)]
    gibbs = Gibbs(classes, inference.sampler(GIBBS_WARMUP), inference.progress)
    if inference.method == "nuts":
        run = draw(RowProblems(classes), training, inference)
        assert isinstance(run.draws, EllipticalDraws)
        draws, health = run.draws, run.health
    else:
        draws, health = gibbs.sample_classes()
    every_fold = None
    if inference.loo == "refit":
        every_fold = EveryFold(inference.chains, inference.draws)
    folds = ByImputations(classes, draws, stand_in, gibbs, every_fold, inference.seed)
    return FittedFamily(stand_in, Sampled(draws), health, folds)
