"""An estimator as a document."""

import numbers
from dataclasses import fields, replace
from typing import Any

import sklearn
from sklearn.base import BaseEstimator
from sklearn.model_selection import PredefinedSplit

from jsetclass import models, tuning
from jsetclass._class_trees import ClassTree
from jsetclass.estimators import BayesSetClassifier, SetClassifier
from jsetclass.estimators._base import SetEstimator, record_of, settings_of, with_record
from jsetclass.estimators._cross_fitting import fold_proba
from jsetclass.estimators._kept_rows import KeptRows
from jsetclass.estimators._records import (
    Costs,
    EntryErrors,
    Evidence,
    Fit,
    Record,
    Tuning,
    Weighing,
)
from jsetclass.estimators._sources import ClassifierSource, GivenProbabilities, ModelSource, Ranges
from jsetclass.estimators.inputs import Columns, Covariates, Reading, Spelling
from jsetclass.storage._model import FENCES, LEARNER, MODEL, PRIOR
from jsetclass.storage._parts import Custom, Part, one_of
from jsetclass.storage._pickling import blank
from jsetclass.storage._rewards import KIND_OF as KIND_OF_REWARD, REWARD
from jsetclass.storage.migrations import estimator_in_pickle, header
from jsetclass.tuning._rule import Rule

KINDS = {"bayes": BayesSetClassifier, "any_classifier": SetClassifier}
KIND_OF = {estimator_class: kind for kind, estimator_class in KINDS.items()}
ROUTED_METHODS = ("fit", "score")


def _write_setting(value: Any) -> dict[str, Any]:
    """Our own objects go through the schema. Anything else is the user's, and stays as it is."""
    if type(value) in KIND_OF_REWARD:
        return {"reward": REWARD.write(value)}
    if isinstance(value, models.Prior):
        return {"prior": PRIOR.write(value)}
    if isinstance(value, GivenProbabilities):
        return {"given_probabilities": value.classes, "cross_validated": value.cross_validated}
    return {"value": value}


def _read_setting(entry: dict[str, Any]) -> Any:
    match entry:
        case {"reward": reward}:
            return REWARD.read(reward)
        case {"prior": prior}:
            return PRIOR.read(prior)
        case {"given_probabilities": classes}:
            return GivenProbabilities(classes, entry["cross_validated"])
        case {"folds": fold}:
            return PredefinedSplit(fold)
        case {"estimator": document}:
            return from_file(document)
    return entry["value"]


def _write_settings(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: _write_setting(value) for name, value in settings.items()}


def _read_settings(entries: dict[str, Any]) -> dict[str, Any]:
    return {name: _read_setting(entry) for name, entry in entries.items()}


SETTING = Custom(_write_setting, _read_setting)
COVARIATES = Part(Covariates, "categories", positions="columns")
READING = Part(
    Reading, "step ranks limit intervals below_limit categories", limit_assumed="assumed"
)
COLUMNS = Part(
    Columns,
    "names count traits",
    covariates=("covariates", COVARIATES),
    cost_covariates=("cost_covariates", COVARIATES),
    covariance_by=("covariance_by", COVARIATES),
    readings=("readings", READING),
    spelling=("spelling", Part(Spelling, "units", decimal_mark="mark")),
)
KEPT_ROWS = Part(
    KeptRows,
    "sampled traits covariates",
    rows="index",
    bounds=("bounds", Part(models.Bounds, "low high")),
    learners_by_fold=("learners", LEARNER),
)
SCORED_ROWS = Part(
    Evidence,
    "cost_design groups missing level fold order outlier_p",
    scores="values",
    true_class="y",
    seen_in_fit="fitted",
    kept_rows=("kept", KEPT_ROWS),
    reserve_rows=("reserve", KEPT_ROWS),
)
RANGES = ("ranges", Part(Ranges, "columns", fences=("fences", FENCES)))
SOURCE = one_of(
    model=Part(
        ModelSource,
        "seed status error repaired prior_by_fold",
        model=("model", MODEL),
        group_count="n_groups",
        ranges=RANGES,
    ),
    classifier=Part(
        ClassifierSource, "prefit rows", classifier=("classifier", SETTING), ranges=RANGES
    ),
)
ENTRY_ERRORS = Part(EntryErrors, "rows traits values", placeholder="is_placeholder")
FIT = Part(
    Fit,
    "classes fingerprints read_with warnings notes remarks",
    columns=("columns", COLUMNS),
    source=("source", SOURCE),
    left_out=("folds", SCORED_ROWS),
    entry_errors=("entry_errors", ENTRY_ERRORS),
)

WEIGHING = Part(Weighing, "class_prior temperature fold_temperature", counted_by_fold="counted")
RULE = Part(Rule, "eps criterion delta guarantee confidence class_delta design_effect is_mass")
COSTS = Part(
    Costs,
    "unit",
    fixed_reward=("reward", SETTING),
    choice=("choice", Part(tuning.Choice, "a b non_reward plateau unbounded")),
    regression=("regression", Part(tuning.CostRegression, "intercept slopes link")),
)
TUNING = Part(
    Tuning,
    "blocks class_weights warnings fold_scale fold_b by_own_floor",
    prior_and_temperature=("weighing", WEIGHING),
    rule=("rule", RULE),
    costs=("costs", COSTS),
    tree=("tree", Part(ClassTree, "branches eps")),
    adaptive=("adaptive", REWARD),
    calibration=("calibration", SCORED_ROWS),
    calibration_b="held_b",
)


def _with_reward(tuned: Tuning, reward: Any) -> Tuning:
    return replace(tuned, costs=tuned.costs._replace(reward=reward))


def _write(estimator: SetEstimator) -> dict[str, Any]:
    """A tuned reward and the left-out probabilities follow from the rest, and are not written."""
    document = header() | {"settings": _write_settings(estimator.get_params(deep=False))}
    if not estimator.__sklearn_is_fitted__():
        return document
    record = record_of(estimator)
    tuned = _with_reward(record.tuning, None) if record.tuning.costs.choice else record.tuning
    in_force = {
        field.name: getattr(record.settings, field.name) for field in fields(record.settings)
    }
    since_changed = {
        name: value
        for name, value in in_force.items()
        if getattr(estimator, name, value) is not value
    }
    return document | {
        "fit": FIT.write(record.fit),
        "tuning": TUNING.write(tuned),
        "tuned_settings": _write_settings(since_changed),
    }


def _read(estimator: SetEstimator, document: dict[str, Any]) -> Any:
    """Fill in a blank estimator."""
    estimator.__dict__.update(_read_settings(document["settings"]))
    if "fit" not in document:
        return estimator
    fit, parts = FIT.read(document["fit"]), TUNING.fields_of(document["tuning"])
    tuned = Tuning(**parts, loo_proba=fold_proba(fit.folds, parts["weighing"]))
    if choice := tuned.costs.choice:
        tuned = _with_reward(tuned, tuned.ray.reward_at(choice.b))
    settings = replace(settings_of(estimator), **_read_settings(document["tuned_settings"]))
    return with_record(estimator, Record(fit, settings, tuned))


def pickled(estimator: SetEstimator) -> dict[str, Any]:
    """With the attributes that others have set, such as scikit-learn's routing requests."""
    own = {"_record", *estimator.get_params(deep=False)}
    attached = {name: value for name, value in vars(estimator).items() if name not in own}
    return _write(estimator) | {"attached": attached}


def restore(estimator: SetEstimator, state: dict[str, Any]) -> None:
    document = estimator_in_pickle(state)
    estimator.__dict__.update(document["attached"])
    _read(estimator, document)


def without_code(estimator: SetEstimator) -> dict[str, Any]:
    """The document of a file.

    A model's splitter gives way to the folds that it made, and an inner estimator to its document.
    """
    document = _write(estimator)
    settings, fit = document["settings"], document.get("fit")
    fold = fit and fit["left_out"]["fold"]
    if fold is not None and not isinstance(estimator.cv, numbers.Number | None):
        settings["cv"] = {"folds": fold}
    for entry in filter(None, (settings.get("estimator"), fit and fit["source"].get("classifier"))):
        if type(entry.get("value")) in KIND_OF:
            entry["estimator"] = without_code(entry.pop("value"))
    asked = BaseEstimator.get_metadata_routing(estimator)  # its own requests, and no inner ones
    routing = {
        method: {name: x for name, x in getattr(asked, method).requests.items() if x is not None}
        for method in ROUTED_METHODS
    }
    return document | {"kind": KIND_OF[type(estimator)], "routing": routing}


def from_file(document: dict[str, Any]) -> Any:
    kind = KINDS[document["kind"]]
    if odd := set(document["settings"]) ^ set(kind(None).get_params(deep=False)):
        raise KeyError(f"the settings {sorted(odd)} are missing or unknown")
    estimator = _read(blank(kind), document)
    with sklearn.config_context(enable_metadata_routing=True):
        for method in ROUTED_METHODS:
            if requests := document["routing"][method]:
                getattr(estimator, f"set_{method}_request")(**requests)
    return estimator
