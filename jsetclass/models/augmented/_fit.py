"""The steps of a fit by data augmentation, in order."""

import numpy as np

from jsetclass import _engine as engine
from jsetclass.models._chains import Health
from jsetclass.models._likelihood import exact_likelihood
from jsetclass.models._method import Fitted, Request
from jsetclass.models.augmented._folds import Budget, imputed_folds
from jsetclass.models.augmented._nuts_target import RowProblems
from jsetclass.models.augmented._one_class import AugmentedDraws, OneClass
from jsetclass.models.augmented._refits import FreshChains
from jsetclass.models.augmented._surrogate import Surrogate
from jsetclass.models.augmented.gibbs import GIBBS_WARMUP, Gibbs
from jsetclass.models.augmented.imputations import Imputer
from jsetclass.models.conjugate import Conjugate, ConjugateFit, Prior, left_out, prior_shift
from jsetclass.models.conjugate.predictive import whole_batches
from jsetclass.models.data import Dataset
from jsetclass.models.montecarlo import sample_classes


def fit(data: Dataset, given: Prior | None, request: Request) -> Fitted:
    heavy = request.family == "student"
    if data.is_complete and not heavy:
        return _with_direct_draws(data, given, request)

    surrogate = Surrogate.by_em(data, given, heavy)
    classes = [OneClass.of_em(surrogate.em, data, c) for c in range(data.n_classes)]
    gibbs = Gibbs(classes, request.sampler(GIBBS_WARMUP), request.progress)
    draws, health = (
        _by_nuts(classes, data, request) if request.inference == "nuts" else gibbs.sample_classes()
    )

    grouped = data.groups is not None
    *of_classes, of_folds = np.random.default_rng([request.seed, 1]).spawn(len(classes) + 1)
    imputers = [Imputer(one, draws.take(one.c), of_classes[one.c], grouped) for one in classes]
    # Whichever sampler drew the classes, Gibbs draws their folds, since it is far quicker.
    chains = FreshChains(classes, surrogate, gibbs, of_folds, request.progress)
    budget = Budget.of(classes, grouped, draws.parameters.shape[1])
    approximate = left_out(surrogate, surrogate.under_own_priors(request.progress))
    shift = prior_shift(surrogate, approximate)
    folds = imputed_folds(imputers, chains, shift, approximate.distance, budget, request)

    kept = tuple(engine.side_by_side(lambda imputer: imputer.upto(budget.kept), imputers))
    predictor = Conjugate(data.class_counts, None, kept, whole_batches(draws.parameters.shape[1]))
    return Fitted(predictor, folds, health, surrogate, approximate.distance, draws.parameters)


def _by_nuts(
    classes: list[OneClass], data: Dataset, request: Request
) -> tuple[AugmentedDraws, Health]:
    run = sample_classes(RowProblems(classes), data, request, refits=False)
    return AugmentedDraws(run.draws), run.health


def _with_direct_draws(data: Dataset, given: Prior | None, request: Request) -> Fitted:
    """With nothing to impute, Gibbs draws from the posterior itself, and likelihoods are exact."""
    conjugate = ConjugateFit.of(data, given)
    exact = conjugate.closed_form()
    classes = [
        OneClass.of_posterior(c, exact.origin[c], exact.gram[c], df, exact.d)
        for c, df in enumerate(exact.df)
    ]
    draws, health = Gibbs(classes, request.sampler(1), request.progress).sample_classes()
    folds = left_out(conjugate, conjugate.under_own_priors(request.progress))
    predictor, found = Conjugate(data.class_counts, exact), exact_likelihood(folds.log_f)
    return Fitted(predictor, found, health, conjugate, folds.distance, draws.parameters)
