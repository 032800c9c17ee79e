"""From format 1 to format 3.

Format 1 held the attributes of the objects of its day. A pickle gives those objects, and a file's
records are decoded to others with the same attributes, so that both are migrated alike.
"""

import re
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from jsetclass.storage._archive import Archive

Entry: TypeAlias = dict[str, Any]

ESTIMATORS = {"BayesSetClassifier": "bayes", "SetClassifier": "any_classifier"}
SETTINGS = """
    allow_empty blocks chains class_prior cost_covariates covariates criterion cv delta draws eps
    estimator family frequency guarantee inference link loo n_jobs outlier_level prior progress
    random_state reward temperature warmup weights
"""
FITTED = """
    _calibration _cost_columns _costs _fit_warnings _loo _loo_status _mean_columns _n_groups _names
    _prefit _seed _trait_columns _tuned_rule blocks_ choice_ class_prior_ class_weights_ classes_
    cost_model_ estimator_ feature_names_in_ loo_proba_ loo_rows_ model_ n_features_in_ reward_
    temperature_ traits_ warnings_
"""


class _Record(SimpleNamespace):
    """An object in a file. Its ``_class`` is a name."""


def _class_of(value: Any) -> str | None:
    """The name of the value's class, if that is one of ours."""
    if isinstance(value, _Record):
        return value._class
    return type(value).__name__ if type(value).__module__.startswith("jsetclass.") else None


def _decoded(value: Any, archive: "Archive") -> Any:
    match value:
        case list():
            return [_decoded(item, archive) for item in value]
        case {"record": name, "fields": fields}:
            return _Record(_class=name, **{key: _decoded(x, archive) for key, x in fields.items()})
        case {"tuple": items}:
            return tuple(_decoded(items, archive))
        case {"mapping": pairs}:
            return dict(_decoded(pairs, archive))
        case {"objects": items}:
            return np.fromiter(_decoded(items, archive), object, len(items))
        case {"float": text}:
            return float(text)
        case {"array": number}:
            return archive.array(number)
        case {"family": name}:
            return archive.function(name)
        case dict():
            raise KeyError(f"unknown entry {list(value)}")
    return value


def _entry(record: Any, same: str = "", /, **names: str) -> Entry | None:
    """Some of a record's attributes. Each keyword is a saved name, and its value an attribute's."""
    if record is None:
        return None
    names = {name: name for name in same.split()} | names
    return {saved: getattr(record, name) for saved, name in names.items()}


def _prior(prior: Any) -> Entry | None:
    return _entry(prior, "mean kappa df scale slopes slope_precision")


def _reward(reward: _Record) -> Entry:
    entry = {name.lstrip("_"): value for name, value in vars(reward).items()}
    if entry.get("blocks") is not None:
        entry["blocks"] = entry["blocks"].index
    return {"kind": re.sub("(?<=.)([A-Z])", r"_\1", entry.pop("class")).lower()} | entry


def _setting(value: Any) -> Entry:
    """In a pickle, a reward or an estimator is today's object already."""
    name = _class_of(value)
    if name == "Prior":
        return {"prior": _prior(value)}
    if name == "GivenProbabilities":
        return {"given_probabilities": value.classes, "cross_validated": False}
    if not isinstance(value, _Record):
        return {"value": value}
    return {"estimator": _of_record(value)} if name in ESTIMATORS else {"reward": _reward(value)}


def _draws(draws: Any) -> Entry | None:
    if _class_of(draws) == "CustomDraws":
        names = dict(sites="values", example_rows="examples", covariate_count="q", function="model")
        return {"own": _entry(draws, **names)}
    entry = _entry(draws, "centre root log_det nu", whitening="whiten", frame_rows="weight")
    return entry and {"elliptical": entry}


def model(old: Entry) -> Entry:
    inference = "exact" if old["_draws"] is None else "nuts"
    counts = {"covariate_count": "n_covariates", "trait_count": "n_traits"}
    closed_form = _entry(old["_conjugate"], "origin gram df", trait_count="d")
    return {
        "family": old["family"],
        "inference": inference,
        "inference_asked": inference,
        "class_rows": old["counts"],
        "prior": _prior(old["prior"]),
        "health": _entry(old["health"], "r_hat ess divergences"),
        "chains": old["chains"],
        "units": _entry(old["_scaling"], "centre spread", columns="kept", **counts),
        "closed_form": closed_form and closed_form | {"nu": None},
        "draws": _draws(old["_draws"]),
        **dict.fromkeys(["completions", "product", "stand_in", "levels"]),
        **dict.fromkeys(["outlier_reference", "given_prior"]),
    }


def _rows(rows: Any) -> Entry | None:
    entry = _entry(rows, "cost_design", evidence="values", true_class="y")
    return entry and entry | dict.fromkeys(["groups", "gaps", "kept", "level"]) | {
        "seen_in_fit": False
    }


def _source(old: Entry) -> Entry:
    if "model_" not in old:
        classifier = _setting(old["estimator_"])
        return {"classifier": classifier, "prefit": old["_prefit"], "fold_rows": old["loo_rows_"]}
    attributes = vars(old["model_"])
    return {
        "model": model(attributes.get("_in_format_1", attributes)),
        "seed": old["_seed"],
        "group_count": old["_n_groups"],
        "fold_status": old["_loo_status"],
        "fold_error": None,
        "prior_by_fold": False,
    }


def _fit(old: Entry) -> Entry:
    def covariates(name: str) -> Entry:
        found = _entry(old.get(name), "categories", positions="columns")
        return found or {"positions": [], "categories": []}

    columns = {
        "names": old["_names"],
        "count": old.get("n_features_in_"),
        "traits": old.get("_trait_columns"),
        "covariates": covariates("_mean_columns"),
        "cost_covariates": covariates("_cost_columns"),
        "covariance_by": {"positions": [], "categories": []},
        "readings": None,
    }
    return {
        "classes": old["classes_"],
        "columns": columns,
        "source": _source(old),
        "folds": _rows(old["_loo"]),
        "warnings": old["_fit_warnings"],
        "fingerprints": None,
    }


def _tuning(old: Entry) -> Entry:
    costs, weighing = old["_costs"], None
    if "model_" in old:
        weighing = {
            "class_prior": old["class_prior_"],
            "temperature": old["temperature_"],
            "counted_by_fold": False,
            "fold_temperature": None,
        }
    rule = _entry(old["_tuned_rule"], "eps criterion delta guarantee")
    return {
        "blocks": old["blocks_"],
        "weighing": weighing,
        "class_weights": old["class_weights_"],
        "rule": rule and rule | {"rows_alike": 1.0, "confidence": None},
        "fixed_reward": None if costs.choice else _setting(costs.reward),
        "choice": _entry(costs.choice, "a b non_reward plateau unbounded"),
        "cost_regression": _entry(costs.regression, "intercept slopes link"),
        "cost_unit": costs.unit,
        "calibration": _rows(old["_calibration"]),
        "warnings": old["warnings_"][len(old["_fit_warnings"]) :],
        **dict.fromkeys(["fold_scale", "fold_b", "calibration_b", "tree", "adaptive"]),
    }


def estimator(old: Entry) -> Entry:
    """From its attributes. What scikit-learn or the user attached to it is kept."""
    known = {*SETTINGS.split(), *FITTED.split()}
    document = {
        "settings": {name: _setting(old[name]) for name in SETTINGS.split() if name in old},
        "attached": {name: value for name, value in old.items() if name not in known},
    }
    return document | {"fit": _fit(old), "tuning": _tuning(old)} if "reward_" in old else document


def _of_record(record: _Record) -> Entry:
    of_file = {"estimator": ESTIMATORS[record._class], "routing": {"fit": {}, "score": {}}}
    return estimator(vars(record)) | of_file


def estimator_in_file(archive: "Archive") -> Entry:
    return _of_record(_decoded(archive.encoded["estimator"], archive))
