"""The steps of a fit by data augmentation, in order."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jsetclass import _engine as engine
from jsetclass._progress import stage
from jsetclass.models._chains import USUAL_DRAWS, Health, diagnose
from jsetclass.models._fitted import Fitted
from jsetclass.models._likelihood import BATCHES, DOUBTFUL, exact_likelihood
from jsetclass.models._request import Request
from jsetclass.models.conjugate import Conjugate, Prior, Surrogate, conjugate_or_surrogate
from jsetclass.models.conjugate.predictive import whole_batches
from jsetclass.models.data import Dataset
from jsetclass.models.draws import EllipticalDraws
from jsetclass.models.gibbs._chains import (
    WARMUP,
    ChainDraws,
    ImputedClass,
    Length,
    in_parts,
    numbers_held,
    sample,
    seeded,
)
from jsetclass.models.gibbs._classes import Classes, mass_of
from jsetclass.models.gibbs._folds import left_out
from jsetclass.models.sampling import built_in

# Unless the user has said how many to draw, chains that fail their checks are run again, thinned.
THINNINGS = (1, 4, 16)
# For the usual number of draws. It grows with the user's, so that more draws are a remedy.
IMPUTATION_BYTES = 2**28
# The folds may use so many times more imputations than there are draws, if memory allows.
MORE_FOR_FOLDS = 16


class _Class(NamedTuple):
    drawn: ImputedClass
    parameters: EllipticalDraws
    health: Health
    thinning: int


def _health(draws: EllipticalDraws, chains: int) -> Health:
    d, p = draws.root.shape[2:]
    theta = draws.root[:, :, np.tri(d, p, p - d, bool)]
    if draws.nu is not None:
        theta = np.dstack([theta, np.log(draws.nu)])
    theta = theta.reshape(len(theta), chains, -1, theta.shape[2])
    return diagnose(theta, np.zeros(theta.shape[:2], int))


def _drawn(
    classes: Classes,
    length: Length,
    request: Request,
    by_nuts: tuple[ChainDraws, Health] | None = None,
) -> list[_Class]:
    """Gibbs makes the imputations, and the draws too unless they were made ``by_nuts``."""
    rng = np.random.default_rng([request.seed, 0, length.thinning])
    advance = stage(
        None if by_nuts else request.progress, "sampling chains", len(classes) * length.draws
    )
    dtype, size = engine.float_type(), numbers_held(classes, length)
    engine.require_memory(
        f"{length.chains} chains of a class of {classes.sizes[size.argmax()]:,} rows",
        int(32 * size.max()),
        "use fewer chains or draws",
    )

    def of_part(some: Int[np.ndarray, "some"], rng: np.random.Generator) -> list[_Class]:
        own = classes.take(some)
        given, health = jax.tree.map(lambda x: x[some], by_nuts) or (None, None)
        imputations, roots = sample(own, length, rng, True, given, advance)
        assert roots is not None
        root, nu = given or roots
        draws = own.parameters(root, nu, dtype)
        health = health or _health(draws, length.chains)
        return [
            _Class(one, draws.take(j), Health(*(x[[j]] for x in health)), length.thinning)
            for j, one in enumerate(imputations)
        ]

    return list(seeded(of_part, [(own,) for own in in_parts(size)], rng))


def _by_gibbs(classes: Classes, length: Length, request: Request) -> list[_Class]:
    found = _drawn(classes, length, request)
    for thinning in () if request.draws else THINNINGS[1:]:
        if (poor := np.flatnonzero([one.health.poor()[0] for one in found])).size:
            again = _drawn(classes.take(poor), length._replace(thinning=thinning), request)
            for c, one in zip(poor, again, strict=True):
                found[c] = one
    return found


def _imputations_afforded(classes: Classes, draws: int) -> tuple[int, int]:
    """For so many draws of a class: how many imputations the model keeps, and a fold may use."""
    room = min(IMPUTATION_BYTES * -(-draws // USUAL_DRAWS), engine.budget() // 4)
    each = 8 * classes.rough.gram.size + 4 * len(classes.y)
    afforded = max(room // each // BATCHES, 4) * BATCHES
    draws = max(whole_batches(draws), 4 * BATCHES)
    return min(draws, afforded), min(MORE_FOR_FOLDS * draws, 4 * afforded)


def fit(data: Dataset, given: Prior | None, request: Request) -> Fitted:
    """Whichever sampler draws the classes, Gibbs draws their folds, since it is far quicker."""
    surrogate = conjugate_or_surrogate(data, given, heavy=request.family == "student")
    mass = mass_of(surrogate)
    classes = Classes.of(surrogate.rough(), data.d, data.y, data.rows, data.bounds, mass)
    draws, by_nuts = request.usual_draws, None
    if request.inference == "nuts":
        own = classes.in_order()
        root, nu, health = built_in.draw_classes(own.rough, data.d, own.y, own.w, request)
        draws, by_nuts = root.shape[1] // request.chains, (ChainDraws(root, nu), health)
    kept, most = _imputations_afforded(classes, request.chains * draws)
    with engine.one_blas_thread():
        if by_nuts:
            found = _drawn(classes, Length(request.chains, 0, draws, kept), request, by_nuts)
        else:
            length = Length(request.chains, request.warmup or 2 * WARMUP, draws, kept)
            found = _by_gibbs(classes, length, request)
        drawn, parameters, by_class, thinning = zip(*found, strict=True)
        if isinstance(surrogate, Surrogate):
            imputations = tuple(own.imputations for own in drawn)
            predictor = Conjugate(data.class_counts, None, imputations, most)
            folds, distance = left_out(
                surrogate, given, request, classes, list(drawn), np.array(thinning), most
            )
        else:
            exact = surrogate.folds(request.progress).left_out()
            predictor = surrogate.predictor()
            folds, distance = exact_likelihood(exact.log_f), exact.distance
    health = Health(*map(np.concatenate, zip(*by_class, strict=True)))
    if folds.has_errors:
        folds.status[(folds.error > 0) & health.poor()] = DOUBTFUL
    return Fitted(folds, health, predictor, surrogate, distance, EllipticalDraws.joined(parameters))
