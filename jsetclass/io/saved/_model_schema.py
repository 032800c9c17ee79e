"""A ``models.Model`` in the saved format. docs/saved-models.md describes each name."""

from typing import Any

from jsetclass import models
from jsetclass.io.saved._parts import Part
from jsetclass.io.saved._product_schema import read_product, write_product

PRIOR = Part(
    models.Prior,
    mean="mean",
    kappa="kappa",
    df="df",
    scale="scale",
    slopes="slopes",
    slope_precision="slope_precision",
)
HEALTH = Part(models.Health, r_hat="r_hat", ess="ess", divergences="divergences")
UNITS = Part(
    models.Scaling,
    columns="kept",
    centre="centre",
    spread="spread",
    covariate_count="n_covariates",
    trait_count="n_traits",
)
CLOSED_FORM = Part(
    models.ClosedForm, origin="origin", gram="gram", df="df", trait_count="d", nu="nu"
)
COMPLETIONS = Part(
    models.Completions,
    origin="origin",
    has_trait="has",
    root="root",
    log_weight="log_weight",
    df="df",
    nu="nu",
    prior_gram="prior_gram",
    prior_df="prior_df",
)
LEVELS = Part(models.Levels, column="column", level_count="size", class_count="n_classes")
REFERENCE = Part(models.Reference, scores="scores", independent_rows="independent")
DRAWS = {
    "elliptical": Part(
        models.EllipticalDraws,
        centre="centre",
        whitening="whiten",
        frame_rows="weight",
        root="root",
        log_det="log_det",
        nu="nu",
    ),
    "own": Part(
        models.OwnDraws,
        sites="values",
        example_rows="examples",
        covariate_count="q",
        function="model",
        probe="probe",
    ),
}


def _write_draws(draws: Any) -> dict[str, Any] | None:
    return {
        kind: part.write(draws) for kind, part in DRAWS.items() if part.kind is type(draws)
    } or None


def _read_draws(entry: dict[str, Any] | None) -> Any:
    if entry is None:
        return None
    ((kind, fields),) = entry.items()
    return DRAWS[kind].read(fields)


def _write_completions(posterior: Any) -> list[Any] | None:
    if not isinstance(posterior, models.Completed):
        return None
    return [COMPLETIONS.write(own) for own in posterior.classes]


def _read_posterior(entry: dict[str, Any]) -> Any:
    if product := entry.get("product"):
        return read_product(product, CLOSED_FORM.read(entry["stand_in"]))
    closed_form = CLOSED_FORM.read(entry["closed_form"])
    draws = _read_draws(entry["draws"])
    if completions := entry.get("completions"):
        classes = tuple(map(COMPLETIONS.read, completions))
        return models.Completed(draws, classes, entry["class_rows"])
    if entry.get("inference") == "gibbs":
        return models.Exact(closed_form, draws)
    return models.posterior_of(closed_form, draws)


def write_model(model: models.Model) -> dict[str, Any]:
    return {
        "family": model.family,
        "inference": model.inference,
        "inference_asked": model.asked,
        "class_rows": model.counts,
        "prior": PRIOR.write(model.prior),
        "health": HEALTH.write(model.health),
        "chains": model.chains,
        "units": UNITS.write(model.scaling),
        "closed_form": CLOSED_FORM.write(model.posterior.closed_form),
        "draws": _write_draws(model.posterior.draws),
        "completions": _write_completions(model.posterior),
        "product": write_product(model.product),
        "stand_in": CLOSED_FORM.write(model.stand_in),
        "outlier_reference": REFERENCE.write(model.reference),
        "given_prior": PRIOR.write(model.given),
        "levels": LEVELS.write(model.levels),
    }


def read_model(entry: dict[str, Any]) -> models.Model:
    inference = entry.get("inference", "nuts" if entry["draws"] else "exact")
    return models.Model(
        family=entry["family"],
        counts=entry["class_rows"],
        prior=PRIOR.read(entry["prior"]),
        health=HEALTH.read(entry["health"]),
        chains=entry["chains"],
        scaling=UNITS.read(entry["units"]),
        posterior=_read_posterior(entry),
        inference=inference,
        asked=entry.get("inference_asked", inference),
        stand_in=CLOSED_FORM.read(entry.get("stand_in")),
        reference=REFERENCE.read(entry.get("outlier_reference")),
        given=PRIOR.read(entry.get("given_prior")),
        levels=LEVELS.read(entry.get("levels")),
    )
