"""From format 3 to format 4. Format 2 has the layout of format 3, less some names."""

from typing import Any, TypeAlias

import numpy as np

Entry: TypeAlias = dict[str, Any]

# The settings that came later, at the values with which they do nothing.
LATER_SETTINGS = {
    "confidence": None,
    "keep_above": None,
    "class_delta": None,
    "outlier_level": None,
    "mend": False,
}
LATER_FOR_BAYES = {
    **dict.fromkeys(["covariance_by", "resolution", "detection_limit", "cv"]),
    "joint": False,
}
DENSITIES = {"ellipses": "student_t", "diamonds": "l1_kernels"}
# A mean over imputations took whole batches of this many, and a closed form so many paths.
BATCHES = 16
PATHS = 16_384


def _changed(entry: Entry | None, added: Entry | None = None, /, **renamed: str) -> Any:
    """Each keyword is a new name, and its value the old one. What is ``added`` may be there."""
    if entry is None:
        return None
    new_name = {old: new for new, old in renamed.items()}
    return (added or {}) | {new_name.get(name, name): value for name, value in entry.items()}


def _learner(old: Entry) -> Entry:
    new = _changed(old, {"indicators": None}, score_limit="reach")
    kind = new.pop("kind")
    new["density"] = {"kind": DENSITIES.get(kind, kind)} | old["density"]
    return new | {"transform": _changed(old["transform"], curvature="bend")}


def _ensemble(old: Entry) -> Entry:
    names = {"fold": "part", "class_counts": "class_rows", "row_weight": "row_worth"}
    return {
        "kind": "ensemble",
        "learners": tuple(map(_learner, old["factors"])),
        "weights": dict(zip(old["cases"], old["weights"], strict=True)),
        "deviations": dict(old.get("deviations") or ()),
        "splits": old.get("splits", 1),
        "training_rows": _changed(old["held"], {"categorical_count": 0, "groups": None}, **names),
    }


def _parameters(draws: Entry | None) -> Entry | None:
    if draws is None:
        return None
    if "own" in draws:
        return {
            "kind": "numpyro",
            "probe": None,
            "weights": None,
            "as_written": True,
            "joint": False,
        } | draws["own"]
    return _changed(
        draws["elliptical"], {"kind": "elliptical", "draw_weights": None}, sample_size="frame_rows"
    )


def _predictor(old: Entry, parameters: Entry | None) -> Entry:
    if old["product"]:
        return _ensemble(old["product"])
    conjugate = {
        "class_counts": old["class_rows"],
        "closed_form": old["closed_form"],
        "imputations": tuple(old["completions"] or ()),
        "most_paths": PATHS,
    }
    if old["completions"] and parameters:
        paths = -(-parameters["root"].shape[1] // BATCHES) * BATCHES
        return {"kind": "conjugate"} | conjugate | {"most_paths": paths}
    exact = conjugate if old["closed_form"] else None
    if parameters and old["inference"] != "gibbs":
        return {"kind": "draws", "parameters": parameters, "exact": exact}
    if exact:
        return {"kind": "conjugate"} | exact
    return {"kind": "frequencies"} | old["categories"]["frequencies"]


def model(old: Entry) -> Entry:
    added = dict.fromkeys(["trait_limits", "categories"])
    new = _changed(old, added, class_counts="class_rows", scaling="units", surrogate="stand_in")
    parameters = _parameters(old["draws"])
    return new | {"predictor": _predictor(old, parameters), "parameters": parameters}


def _kept_rows(old: Entry | None) -> Entry | None:
    if old is None:
        return None
    by_fold = old.get("factors_by_fold")
    return old | {"learners_by_fold": by_fold and [list(map(_learner, own)) for own in by_fold]}


def _scored_rows(old: Entry | None) -> Entry | None:
    if old is None:
        return None
    added = dict.fromkeys(["fold", "order", "outlier_p"])
    kept = {"kept_rows": _kept_rows(old["kept"]), "reserve_rows": _kept_rows(old.get("reserve"))}
    return _changed(old, added, scores="evidence", missing="gaps") | kept


def _setting(old: Entry | None) -> Entry | None:
    return {"estimator": estimator(old["estimator"])} if old and "estimator" in old else old


def _source(old: Entry) -> Entry:
    if "classifier" in old:
        new = _changed(old, {"kind": "classifier", "ranges": None}, rows="fold_rows")
        return new | {"classifier": _setting(old["classifier"])}
    new = _changed(old, {"kind": "model", "ranges": None}, status="fold_status", error="fold_error")
    of_model = old["model"]
    new["repaired"] = bool(of_model["closed_form"] or of_model["product"]) or new["error"] is None
    if not old["prior_by_fold"] and of_model["health"]:
        new["error"] = np.full(new["status"].shape, np.nan, np.float32)
    return new | {"model": model(of_model)}


def _what_it_lacks(source: Entry) -> list[str]:
    """Only in format 1 had the folds' priors seen their rows."""
    of_model, found = source["model"], []
    is_built_in = of_model["family"] != "custom"
    if not source["prior_by_fold"] and is_built_in:
        found.append("its prior had seen each left-out row, so its rates may be too low")
    if not source["prior_by_fold"] and source["group_count"]:
        found.append("its groups were not saved, so the intervals of its rates are too narrow")
    if is_built_in and not of_model.get("trait_limits") and not of_model.get("categories"):
        found.append("it judges outliers by one distance alone, and misses more slips")
        if of_model["product"]:
            found.append(
                "its answers depend on the order of its rows, and predict_proba_error leaves out "
                "the noise of its split into folds"
            )
    return found


def _fit(old: Entry) -> Entry:
    columns = {"spelling": None} | old["columns"]
    if columns["readings"]:
        columns["readings"] = [{"categories": None} | own for own in columns["readings"]]
    lacks = "; ".join(_what_it_lacks(old["source"])) if "model" in old["source"] else ""
    remark = f"an earlier release fitted this model, and a new fit would be better: {lacks}"
    return (
        {"read_with": None, "entry_errors": None, "notes": ()}
        | old
        | {
            "columns": columns,
            "source": _source(old["source"]),
            "left_out": _scored_rows(old["folds"]),
            "warnings": tuple(old["warnings"]),
            "remarks": {"Old model": remark} if lacks else {},
        }
    )


def _tuning(old: Entry) -> Entry:
    costs = {
        "fixed_reward": old["fixed_reward"],
        "choice": old["choice"],
        "regression": old["cost_regression"],
        "unit": old["cost_unit"],
    }
    later = {"class_delta": None, "is_mass": False}
    return _changed(old, {"by_own_floor": None}, prior_and_temperature="weighing") | {
        "rule": _changed(old["rule"], later, design_effect="rows_alike"),
        "costs": costs,
        "calibration": _scored_rows(old["calibration"]),
        "warnings": tuple(old["warnings"]),
    }


def estimator(old: Entry) -> Entry:
    """A subclass that hides some settings has them among what is ``attached`` to its pickle."""
    has = {*old["settings"], *old.get("attached", ())}
    later = LATER_SETTINGS | (LATER_FOR_BAYES if "family" in has else {})
    settings = {name: {"value": value} for name, value in later.items() if name not in has}
    settings |= {name: _setting(entry) for name, entry in old["settings"].items()}
    new = _changed(old, kind="estimator") | {"settings": settings}
    if "fit" not in old:
        return new
    return new | {"fit": _fit(old["fit"]), "tuning": _tuning(old["tuning"]), "tuned_settings": {}}
