"""A model as a part of a document."""

from typing import Any

from jsetclass.models import Health, Model, Prior
from jsetclass.models._model_view import state_of
from jsetclass.models._state import ModelState
from jsetclass.models.categories import CategoricalTraits, Frequencies
from jsetclass.models.conjugate import ClosedForm, Conjugate
from jsetclass.models.conjugate.predictive import Imputations
from jsetclass.models.data import Levels, Scaling
from jsetclass.models.draws import Draws, EllipticalDraws
from jsetclass.models.ensemble import (
    Centres,
    Ensemble,
    FoldedRows,
    Forest,
    FrequencyTables,
    Histograms,
    Indicators,
    L1Kernels,
    Learner,
    Logistic,
    TDensities,
    Transform,
)
from jsetclass.models.outliers import Fences, Reference, TraitLimits
from jsetclass.models.sampling.custom import CustomDraws
from jsetclass.storage._missing_weights import with_every_case
from jsetclass.storage._parts import Custom, Part, one_of
from jsetclass.storage.migrations import header, model_in_pickle

PRIOR = Part(Prior, "mean kappa df scale slopes slope_precision")
FENCES = Part(Fences, "start length zero")
CLOSED_FORM = Part(ClosedForm, "origin gram df nu", trait_count="d")
FREQUENCIES = Part(Frequencies, "log_proba", category_counts="sizes")
IMPUTATIONS = Part(Imputations, "origin root log_weight df nu prior_gram prior_df", has_trait="has")
CONJUGATE = Part(
    Conjugate,
    "most_paths",
    class_counts="counts",
    closed_form=("closed_form", CLOSED_FORM),
    imputations=("imputations", IMPUTATIONS),
)
PARAMETERS = one_of(
    elliptical=Part(
        EllipticalDraws,
        "centre root log_det nu draw_weights",
        whitening="whiten",
        sample_size="weight",
    ),
    numpyro=Part(
        CustomDraws,
        "probe weights as_written joint",
        sites="values",
        example_rows="examples",
        covariate_count="q",
        function="model",
    ),
)

CENTRES = ("centres", Part(Centres, "points", first_block="first", count="size"))
# A learner is saved as the density that it made, so that it outlives its recipe.
DENSITY = one_of(
    student_t=Part(TDensities, "trend nu", whitening="whiten", centres=CENTRES),
    l1_kernels=Part(L1Kernels, "trend width", centres=CENTRES),
    histograms=Part(Histograms, "trend knots log_ratio"),
    logistic=Part(Logistic, "slopes coefficients"),
    forest=Part(Forest, "slopes roots trait threshold children if_missing votes"),
    frequencies=Part(FrequencyTables, "log_proba", category_counts="sizes"),
)
LEARNER = Part(
    Learner,
    "name",
    indicators=("indicators", Part(Indicators, "trait code share usual")),
    transform=("transform", Part(Transform, "start length centre spread", curvature="bend")),
    density=("density", DENSITY),
    score_limit="reach",
)
TRAINING_ROWS = Part(
    FoldedRows,
    "rows fold groups",
    true_class="y",
    class_counts="counts",
    trait_count="d",
    categorical_count="categorical",
    row_weight="worth",
)
ENSEMBLE = Part(
    Ensemble,
    "weights deviations splits",
    learners=("learners", LEARNER),
    training_rows=("held", TRAINING_ROWS),
)

PREDICTORS = one_of(
    conjugate=CONJUGATE,
    draws=Part(Draws, parameters=("parameters", PARAMETERS), exact=("exact", CONJUGATE)),
    frequencies=FREQUENCIES,
    ensemble=ENSEMBLE,
)
PREDICTOR = Custom(PREDICTORS.write, lambda entry: with_every_case(PREDICTORS.read(entry)))
SCALING = Part(
    Scaling, "centre spread", columns="kept", covariate_count="n_covariates", trait_count="n_traits"
)
LIMITS = Part(
    TraitLimits, "in_distance covariate_range", fences=("fences", FENCES), has_trait="has"
)
CATEGORIES = Part(CategoricalTraits, "columns", frequencies=("frequencies", FREQUENCIES))
MODEL = Part(
    ModelState,
    "family inference chains",
    inference_asked="asked",
    class_counts="counts",
    prior=("prior", PRIOR),
    given_prior=("given", PRIOR),
    health=("health", Part(Health, "r_hat ess divergences")),
    scaling=("scaling", SCALING),
    levels=("levels", Part(Levels, "column", level_count="size", class_count="n_classes")),
    categories=("categories", CATEGORIES),
    predictor=("predictor", PREDICTOR),
    parameters=("parameters", PARAMETERS),
    surrogate=("surrogate", CLOSED_FORM),
    outlier_reference=("reference", Part(Reference, "scores", independent_rows="independent")),
    trait_limits=("limits", LIMITS),
)


def pickled(model: Model) -> dict[str, Any]:
    return header() | {"model": MODEL.write(state_of(model))}


def restore(model: Model, state: dict[str, Any]) -> None:
    Model.__init__(model, MODEL.read(model_in_pickle(state)))
