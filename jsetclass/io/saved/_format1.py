"""The migration from format 1, for files and for pickles. Nothing else knows that format.

Format 1 held the attributes of the objects of its day. A file is decoded to the objects that pickle
would make of them, with stand-ins for the classes that are gone, and both are then upgraded alike.
"""

import zipfile
from collections import namedtuple
from collections.abc import Callable
from typing import Any

import numpy as np

from jsetclass import estimators, models, rewards, tuning
from jsetclass._pickling import blank
from jsetclass.io.saved._archive import own_model, read_array
from jsetclass.io.saved._schema import give_settings
from jsetclass.io.tables import Table

Conjugate = namedtuple("Conjugate", "origin gram df d")
Scaling = namedtuple("Scaling", "kept centre spread n_covariates n_traits")
Covariates = namedtuple("Covariates", "columns categories")
Costs = namedtuple("Costs", "reward choice regression unit")
Evidence = namedtuple("Evidence", "values y cost_design")
EllipticalDraws = type("EllipticalDraws", (), {})
CustomDraws = type("CustomDraws", (), {})

# The modules that pickles name and that are gone, each with the classes that they ask of it.
OLD_PATHS: dict[str, tuple[type, ...]] = {
    "jsetclass.estimators._columns": (Covariates,),
    "jsetclass.estimators._costs": (Costs, Evidence),
    "jsetclass.io._table": (Table,),
    "jsetclass.models._conjugate": (Conjugate,),
    "jsetclass.models._custom": (CustomDraws,),
    "jsetclass.models._elliptical": (EllipticalDraws,),
    "jsetclass.models._model": (models.Likelihood, models.Model),
    "jsetclass.models._nuts": (models.Health,),
    "jsetclass.models._prior": (models.Prior,),
    "jsetclass.models._scaling": (Scaling,),
}
# Only these can be built from a file.
RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(kind for kinds in OLD_PATHS.values() for kind in kinds),
        *(estimators.BayesSetClassifier, estimators.SetClassifier, estimators.GivenProbabilities),
        *(tuning.Choice, tuning.CostRegression, tuning.Rule, rewards.Partition),
        *(getattr(rewards, name) for name in rewards.__all__),
    )
}
FITTED_ATTRIBUTES = """
    _calibration _cost_columns _costs _fit_warnings _loo _loo_status _mean_columns _n_groups _names
    _prefit _seed _trait_columns _tuned_rule blocks_ choice_ class_prior_ class_weights_ classes_
    cost_model_ estimator_ feature_names_in_ loo_proba_ loo_rows_ model_ n_features_in_ reward_
    temperature_ traits_ warnings_
"""


def decode_format1(value: Any, archive: zipfile.ZipFile, family: Callable[..., Any] | None) -> Any:
    """A part of a format 1 ``model.json``, as today's objects."""

    def inner(value: Any) -> Any:
        return decode_format1(value, archive, family)

    match value:
        case list():
            return list(map(inner, value))
        case {"record": name, "fields": fields}:
            return _build(RECORDS[name], {field: inner(item) for field, item in fields.items()})
        case {"tuple": items}:
            return tuple(inner(items))
        case {"mapping": pairs}:
            return dict(inner(pairs))
        case {"objects": items}:
            return np.fromiter(inner(items), object, len(items))
        case {"float": text}:
            return float(text)
        case {"array": number}:
            return read_array(archive, number)
        case {"family": name}:
            return own_model(name, family)
        case dict():
            raise KeyError(f"unknown entry {list(value)}")
    return value


def _build(kind: Any, state: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return kind(**state)
    if kind is models.Model:
        return upgrade_model(state)
    record = blank(kind)
    if isinstance(record, estimators.SetEstimator):
        upgrade_estimator(record, state)
    else:
        vars(record).update(state)
    return record


def _upgrade_draws(old: Any) -> Any:
    if isinstance(old, CustomDraws):
        return models.OwnDraws(**vars(old))
    return None if old is None else models.EllipticalDraws(**vars(old))


def upgrade_model(old: dict[str, Any]) -> models.Model:
    closed_form = old["_conjugate"] and models.ClosedForm(*old["_conjugate"])
    inference = "exact" if old["_draws"] is None else "nuts"
    return models.Model(
        family=old["family"],
        counts=old["counts"],
        prior=old["prior"],
        health=old["health"],
        chains=old["chains"],
        scaling=models.Scaling(*old["_scaling"]),
        posterior=models.posterior_of(closed_form, _upgrade_draws(old["_draws"])),
        inference=inference,
        asked=inference,
    )


def _upgrade_fit(old: dict[str, Any]) -> estimators.Fit:
    source: estimators.ModelSource | estimators.ClassifierSource
    if "model_" in old:
        source = estimators.ModelSource(
            old["model_"], old["_seed"], old["_n_groups"], old["_loo_status"]
        )
    else:
        source = estimators.ClassifierSource(old["estimator_"], old["_prefit"], old["loo_rows_"])
    columns = estimators.Columns(
        names=old["_names"],
        count=old.get("n_features_in_"),
        traits=old.get("_trait_columns"),
        covariates=estimators.Covariates(*old.get("_mean_columns", estimators.NO_COVARIATES)),
        cost_covariates=estimators.Covariates(*old["_cost_columns"]),
    )
    folds = estimators.Evidence(*old["_loo"])
    return estimators.Fit(old["classes_"], columns, source, folds, tuple(old["_fit_warnings"]))


def _upgrade_tuning(old: dict[str, Any]) -> estimators.Tuning:
    weighing = None
    if "model_" in old:
        weighing = estimators.Weighing(old["class_prior_"], old["temperature_"])
    return estimators.Tuning(
        blocks=old["blocks_"],
        weighing=weighing,
        class_weights=old["class_weights_"],
        rule=old["_tuned_rule"],
        costs=estimators.Costs(*old["_costs"]),
        calibration=old["_calibration"] and estimators.Evidence(*old["_calibration"]),
        loo_proba=old["loo_proba_"],
        warnings=tuple(old["warnings_"][len(old["_fit_warnings"]) :]),
    )


def upgrade_estimator(estimator: estimators.SetEstimator, old: dict[str, Any]) -> None:
    """Fill in a blank estimator. What scikit-learn or the user attached to the old one is kept."""
    known = {*give_settings(estimator, old), *FITTED_ATTRIBUTES.split()}
    estimator.__dict__.update({name: value for name, value in old.items() if name not in known})
    if "reward_" in old:
        estimator.adopt(_upgrade_fit(old), _upgrade_tuning(old))
