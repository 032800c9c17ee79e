"""A ``Model`` in the saved format. docs/reference/saved-format.md has each name."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jsetclass._format import Part
from jsetclass.models._chains import Health
from jsetclass.models._method import FittedClasses
from jsetclass.models.augmented.imputations import Imputations, Imputed
from jsetclass.models.categories import CategoricalTraits, Frequencies, NoMeasurements
from jsetclass.models.conjugate import ClosedForm, Exact, Prior
from jsetclass.models.data import Levels, Scaling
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
from jsetclass.models.montecarlo import Draws, EllipticalDraws, Sampled, SampledWithClosedForm
from jsetclass.models.outliers import Fences, Reference, TraitLimits
from jsetclass.models.sampling.custom import CustomDraws

if TYPE_CHECKING:
    from jsetclass.models._fitted import Model

PRIOR = Part(
    Prior,
    mean="mean",
    kappa="kappa",
    df="df",
    scale="scale",
    slopes="slopes",
    slope_precision="slope_precision",
)
HEALTH = Part(Health, r_hat="r_hat", ess="ess", divergences="divergences")
UNITS = Part(
    Scaling,
    columns="kept",
    centre="centre",
    spread="spread",
    covariate_count="n_covariates",
    trait_count="n_traits",
)
CONJUGATE = Part(ClosedForm, origin="origin", gram="gram", df="df", trait_count="d", nu="nu")
IMPUTATIONS = Part(
    Imputations,
    origin="origin",
    has_trait="has",
    root="root",
    log_weight="log_weight",
    df="df",
    nu="nu",
    prior_gram="prior_gram",
    prior_df="prior_df",
)
LEVELS = Part(Levels, column="column", level_count="size", class_count="n_classes")
REFERENCE = Part(Reference, scores="scores", independent_rows="independent")
FENCES = Part(Fences, start="start", length="length", zero="zero")
LIMITS = Part(
    TraitLimits,
    fences=("fences", FENCES),
    has_trait="has",
    in_distance="in_distance",
    covariate_range="covariate_range",
)
CATEGORIES = Part(
    CategoricalTraits,
    columns="columns",
    frequencies=("frequencies", Part(Frequencies, log_proba="log_proba", category_counts="sizes")),
)
DRAWS = {
    "elliptical": Part(
        EllipticalDraws,
        centre="centre",
        whitening="whiten",
        frame_rows="weight",
        root="root",
        log_det="log_det",
        nu="nu",
    ),
    "own": Part(
        CustomDraws,
        sites="values",
        example_rows="examples",
        covariate_count="q",
        function="model",
        probe="probe",
        weights="weights",
    ),
}

TRANSFORM = Part(
    Transform, start="start", length="length", bend="bend", centre="centre", spread="spread"
)
INDICATORS = Part(Indicators, trait="trait", code="code", share="share", usual="usual")
CENTRES = Part(Centres, points="points", first_block="first", count="size")
DENSITIES = {
    "ellipses": Part(
        TDensities, trend="trend", whitening="whiten", nu="nu", centres=("centres", CENTRES)
    ),
    "diamonds": Part(L1Kernels, trend="trend", width="width", centres=("centres", CENTRES)),
    "histograms": Part(Histograms, trend="trend", knots="knots", log_ratio="log_ratio"),
    "logistic": Part(Logistic, slopes="slopes", coefficients="coefficients"),
    "forest": Part(
        Forest,
        slopes="slopes",
        roots="roots",
        trait="trait",
        threshold="threshold",
        children="children",
        if_missing="if_missing",
        votes="votes",
    ),
    "frequencies": Part(FrequencyTables, log_proba="log_proba", category_counts="sizes"),
}
HELD = Part(
    FoldedRows,
    rows="rows",
    true_class="y",
    part="fold",
    class_rows="counts",
    trait_count="d",
    row_worth="worth",
    groups="groups",
    categorical_count="categorical",
)


class _LearnerPart(Part):
    """A candidate is saved as the density that it made, so that it outlives its recipe."""

    def write_one(self, record: Learner) -> dict[str, Any]:
        kind = next(kind for kind, part in DENSITIES.items() if part.kind is type(record.density))
        density = DENSITIES[kind].write(record.density)
        return super().write_one(record) | {"kind": kind, "density": density}

    def fields_of(self, entry: dict[str, Any]) -> dict[str, Any]:
        return super().fields_of(entry) | {
            "density": DENSITIES[entry["kind"]].read(entry["density"])
        }


LEARNER = _LearnerPart(
    Learner,
    name="name",
    transform=("transform", TRANSFORM),
    indicators=("indicators", INDICATORS),
    reach="reach",
)


def _write_draws(draws: Any) -> dict[str, Any] | None:
    return {
        kind: part.write(draws) for kind, part in DRAWS.items() if part.kind is type(draws)
    } or None


def _read_draws(entry: dict[str, Any] | None) -> Any:
    if entry is None:
        return None
    ((kind, fields),) = entry.items()
    return DRAWS[kind].read(fields)


def _write_imputations(posterior: Any) -> list[Any] | None:
    if not isinstance(posterior, Imputed):
        return None
    return [IMPUTATIONS.write(own) for own in posterior.classes]


def posterior_of(
    closed_form: ClosedForm | None, draws: Draws | CustomDraws | None
) -> FittedClasses:
    """The posterior that has these parts."""
    if isinstance(draws, CustomDraws):
        return draws
    if draws is not None:
        return Sampled(draws) if closed_form is None else SampledWithClosedForm(draws, closed_form)
    if closed_form is None:
        raise ValueError("a posterior needs a closed form or draws")
    return Exact(closed_form)


def _read_posterior(entry: dict[str, Any]) -> Any:
    if ensemble := entry.get("product"):
        return _read_ensemble(ensemble, CONJUGATE.read(entry["stand_in"]))
    closed_form = CONJUGATE.read(entry["closed_form"])
    draws = _read_draws(entry["draws"])
    if closed_form is None and draws is None and entry.get("categories"):
        return NoMeasurements(len(entry["class_rows"]))
    if imputations := entry.get("completions"):
        classes = tuple(map(IMPUTATIONS.read, imputations))
        return Imputed(draws, classes, entry["class_rows"])
    if entry.get("inference") == "gibbs":
        return Exact(closed_form, draws)
    return posterior_of(closed_form, draws)


def write_model(model: "Model") -> dict[str, Any]:
    return {
        "family": model.family,
        "inference": model.inference,
        "inference_asked": model.asked,
        "class_rows": model.counts,
        "prior": PRIOR.write(model.prior),
        "health": HEALTH.write(model.health),
        "chains": model.chains,
        "units": UNITS.write(model.scaling),
        "closed_form": CONJUGATE.write(model.posterior.closed_form),
        "draws": _write_draws(model.posterior.draws),
        "completions": _write_imputations(model.posterior),
        "product": _write_ensemble(model.product),
        "stand_in": CONJUGATE.write(model.stand_in),
        "outlier_reference": REFERENCE.write(model.reference),
        "trait_limits": LIMITS.write(model.limits),
        "given_prior": PRIOR.write(model.given),
        "levels": LEVELS.write(model.levels),
        "categories": CATEGORIES.write(model.categories),
    }


def model_fields(entry: dict[str, Any]) -> dict[str, Any]:
    """The arguments of ``Model``."""
    inference = entry.get("inference", "nuts" if entry["draws"] else "exact")
    return dict(
        family=entry["family"],
        counts=entry["class_rows"],
        prior=PRIOR.read(entry["prior"]),
        health=HEALTH.read(entry["health"]),
        chains=entry["chains"],
        scaling=UNITS.read(entry["units"]),
        posterior=_read_posterior(entry),
        inference=inference,
        asked=entry.get("inference_asked", inference),
        stand_in=CONJUGATE.read(entry.get("stand_in")),
        reference=REFERENCE.read(entry.get("outlier_reference")),
        limits=LIMITS.read(entry.get("trait_limits")),
        given=PRIOR.read(entry.get("given_prior")),
        levels=LEVELS.read(entry.get("levels")),
        categories=CATEGORIES.read(entry.get("categories")),
    )


def _write_ensemble(fitted: Ensemble | None) -> dict[str, Any] | None:
    if fitted is None:
        return None
    return {
        "factors": LEARNER.write(list(fitted.learners)),
        "cases": list(fitted.weights),
        "weights": np.array(list(fitted.weights.values())),
        "deviations": None if fitted.deviations is None else list(fitted.deviations.items()),
        "splits": fitted.splits,
        "held": HELD.write(fitted.held),
    }


def _read_ensemble(entry: dict[str, Any], surrogate: ClosedForm | None) -> Ensemble:
    weights = dict(zip(entry["cases"], entry["weights"], strict=True))
    learners = tuple(LEARNER.read(entry["factors"]))
    deviations = None if entry.get("deviations") is None else dict(entry["deviations"])
    held = HELD.read(entry["held"])
    return Ensemble(learners, weights, held, surrogate, deviations, entry.get("splits", 1))
