"""An estimator as a document of the saved format. docs/reference/saved-format.md has each name.

A document is nested dicts. Its leaves are arrays, plain values, and whatever the user gave as a
setting. The names are the format: they may be added to, but never changed.
"""

import numbers
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from sklearn.model_selection import PredefinedSplit

from jsetclass import models, tuning
from jsetclass._format import Part, header, refuse_newer
from jsetclass._pickling import give_settings
from jsetclass.estimators._cross_fitting import fold_proba
from jsetclass.estimators._given import GivenProbabilities
from jsetclass.estimators._ranges import Ranges
from jsetclass.estimators._records import (
    Caveats,
    ClassifierSource,
    Costs,
    EntryErrors,
    Evidence,
    Fit,
    KeptRows,
    ModelSource,
    Tuning,
    Weighing,
)
from jsetclass.estimators._settings import ClassTree
from jsetclass.estimators.inputs import Columns, Covariates, Reading, Spelling
from jsetclass.estimators.saved._format1 import (
    caveats_of_format1,
    is_format1_pickle,
    upgrade_estimator,
)
from jsetclass.estimators.saved._rewards import KIND_OF, read_reward, write_reward

if TYPE_CHECKING:
    from jsetclass.estimators._base import SetEstimator

COVARIATES = Part(Covariates, positions="columns", categories="categories")
READING = Part(
    Reading,
    step="step",
    ranks="ranks",
    limit="limit",
    limit_assumed="assumed",
    intervals="intervals",
    below_limit="below_limit",
    categories="categories",
)
COLUMNS = Part(
    Columns,
    names="names",
    count="count",
    traits="traits",
    covariates=("covariates", COVARIATES),
    cost_covariates=("cost_covariates", COVARIATES),
    readings=("readings", READING),
    covariance_by=("covariance_by", COVARIATES),
    spelling=("spelling", Part(Spelling, decimal_mark="mark", units="units")),
)
KEPT = Part(
    KeptRows,
    rows="index",
    sampled="sampled",
    traits="traits",
    covariates="covariates",
    bounds=("bounds", Part(models.Bounds, low="low", high="high")),
    factors_by_fold=("learners", models.LEARNER),
)
EVIDENCE = Part(
    Evidence,
    evidence="values",
    true_class="y",
    cost_design="cost_design",
    groups="groups",
    gaps="missing",
    kept=("kept", KEPT),
    seen_in_fit="fitted",
    level="level",
    fold="fold",
    order="order",
    reserve=("reserve", KEPT),
    outlier_p="outlier_p",
)
WEIGHING = Part(
    Weighing,
    class_prior="class_prior",
    temperature="temperature",
    counted_by_fold="counted",
    fold_temperature="fold_temperature",
)
RULE = Part(
    tuning.Rule,
    eps="eps",
    criterion="criterion",
    delta="delta",
    guarantee="guarantee",
    rows_alike="design_effect",
    confidence="confidence",
    class_delta="class_delta",
    is_mass="is_mass",
)
CHOICE = Part(
    tuning.Choice, a="a", b="b", non_reward="non_reward", plateau="plateau", unbounded="unbounded"
)
ENTRY_ERRORS = Part(
    EntryErrors, rows="rows", traits="traits", values="values", placeholder="is_placeholder"
)
RANGES = Part(Ranges, columns="columns", fences=("fences", models.FENCES))
TREE = Part(ClassTree, branches="branches", eps="eps")
REGRESSION = Part(tuning.CostRegression, intercept="intercept", slopes="slopes", link="link")


def _write_setting(value: Any) -> dict[str, Any]:
    """Our own objects go through the schema. Anything else is the user's, and stays as it is."""
    if type(value) in KIND_OF:
        return {"reward": write_reward(value)}
    if isinstance(value, models.Prior):
        return {"prior": models.PRIOR.write(value)}
    if isinstance(value, GivenProbabilities):
        return {"given_probabilities": value.classes, "cross_validated": value.cross_validated}
    return {"value": value}


def _read_setting(entry: dict[str, Any]) -> Any:
    match entry:
        case {"reward": reward}:
            return read_reward(reward)
        case {"prior": prior}:
            return models.PRIOR.read(prior)
        case {"folds": fold}:
            return PredefinedSplit(fold)
        case {"given_probabilities": classes}:
            return GivenProbabilities(classes, entry.get("cross_validated", False))
    return entry["value"]


def _write_source(source: ModelSource | ClassifierSource) -> dict[str, Any]:
    if isinstance(source, ClassifierSource):
        classifier = _write_setting(source.classifier)
        return {
            "classifier": classifier,
            "prefit": source.prefit,
            "fold_rows": source.rows,
            "ranges": RANGES.write(source.ranges),
        }
    return {
        "model": models.write_model(source.model),
        "seed": source.seed,
        "group_count": source.n_groups,
        "fold_status": source.status,
        "prior_by_fold": source.prior_by_fold,
        "fold_error": source.error,
        "ranges": RANGES.write(source.ranges),
    }


def _read_source(entry: dict[str, Any]) -> ModelSource | ClassifierSource:
    if "classifier" in entry:
        classifier = _read_setting(entry["classifier"])
        return ClassifierSource(
            classifier, entry["prefit"], entry["fold_rows"], RANGES.read(entry.get("ranges"))
        )
    model = models.Model(**models.model_fields(entry["model"]))
    prior_by_fold = entry.get("prior_by_fold", False)
    return ModelSource(
        model=model,
        seed=entry["seed"],
        n_groups=entry["group_count"],
        status=entry["fold_status"],
        error=entry.get("fold_error"),
        prior_by_fold=prior_by_fold,
        caveats=Caveats() if prior_by_fold else caveats_of_format1(model),
        ranges=RANGES.read(entry.get("ranges")),
    )


def _write_fit(fit: Fit) -> dict[str, Any]:
    return {
        "classes": fit.classes,
        "columns": COLUMNS.write(fit.columns),
        "source": _write_source(fit.source),
        "folds": EVIDENCE.write(fit.folds),
        "warnings": list(fit.warnings),
        "fingerprints": fit.fingerprints,
        "read_with": fit.read_with,
        "notes": list(fit.notes),
        "entry_errors": ENTRY_ERRORS.write(fit.entry_errors),
    }


def _read_fit(entry: dict[str, Any]) -> Fit:
    return Fit(
        classes=entry["classes"],
        columns=COLUMNS.read(entry["columns"]),
        source=_read_source(entry["source"]),
        folds=EVIDENCE.read(entry["folds"]),
        fingerprints=entry.get("fingerprints"),
        read_with=entry.get("read_with"),
        notes=tuple(entry.get("notes", ())),
        entry_errors=ENTRY_ERRORS.read(entry.get("entry_errors")),
        warnings=tuple(entry["warnings"]),
    )


def _write_tuning(tuned: Tuning) -> dict[str, Any]:
    costs = tuned.costs
    return {
        "blocks": tuned.blocks,
        "weighing": WEIGHING.write(tuned.weighing),
        "class_weights": tuned.class_weights,
        "rule": RULE.write(tuned.rule),
        "fixed_reward": None if costs.choice else _write_setting(costs.reward),
        "choice": CHOICE.write(costs.choice),
        "cost_regression": REGRESSION.write(costs.regression),
        "cost_unit": costs.unit,
        "calibration": EVIDENCE.write(tuned.calibration),
        "warnings": list(tuned.warnings),
        "fold_scale": tuned.fold_scale,
        "fold_b": tuned.fold_b,
        "calibration_b": tuned.held_b,
        "by_own_floor": tuned.by_own_floor,
        "tree": TREE.write(tuned.tree),
        "adaptive": tuned.adaptive and write_reward(tuned.adaptive),
    }


def _read_tuning(entry: dict[str, Any], fit: Fit) -> Tuning:
    choice = CHOICE.read(entry["choice"])
    regression = REGRESSION.read(entry["cost_regression"])
    weighing = WEIGHING.read(entry["weighing"])
    adaptive: Any = entry.get("adaptive") and read_reward(entry["adaptive"])
    tuned = Tuning(
        blocks=entry["blocks"],
        weighing=weighing,
        class_weights=entry["class_weights"],
        rule=RULE.read(entry["rule"]),
        costs=Costs(None, choice, regression, entry["cost_unit"]),
        calibration=EVIDENCE.read(entry["calibration"]),
        loo_proba=fold_proba(fit.folds, weighing),
        fold_scale=entry.get("fold_scale"),
        fold_b=entry.get("fold_b"),
        by_own_floor=entry.get("by_own_floor"),
        held_b=entry.get("calibration_b"),
        warnings=tuple(entry["warnings"]),
        tree=TREE.read(entry.get("tree")),
        adaptive=adaptive,
    )
    reward = tuned.ray.reward_at(choice.b) if choice else _read_setting(entry["fixed_reward"])
    return replace(tuned, costs=tuned.costs._replace(reward=reward))


def write_estimator(estimator: "SetEstimator") -> dict[str, Any]:
    settings = estimator.get_params(deep=False)
    document = header() | {
        "settings": {name: _write_setting(value) for name, value in settings.items()}
    }
    if not estimator.__sklearn_is_fitted__():
        return document
    record = estimator.record_
    return document | {"fit": _write_fit(record.fit), "tuning": _write_tuning(record.tuning)}


def read_estimator(estimator: "SetEstimator", document: dict[str, Any]) -> None:
    """Fill in a blank estimator."""
    stored = document["settings"]
    give_settings(estimator, {name: _read_setting(entry) for name, entry in stored.items()})
    if "fit" in document:
        fit = _read_fit(document["fit"])
        estimator.adopt(fit, _read_tuning(document["tuning"], fit))


def restore_pickled(estimator: "SetEstimator", state: dict[str, Any]) -> None:
    """Fill in a blank estimator from its document, and whatever else was attached to it."""
    if is_format1_pickle(state):
        upgrade_estimator(estimator, state)
        return
    refuse_newer(state, "this pickle")
    estimator.__dict__.update(state["attached"])
    read_estimator(estimator, state)


def without_splitter(document: dict[str, Any]) -> dict[str, Any]:
    """For a file, which holds no code: a model's splitter gives way to the folds that it made."""
    fold = document["fit"]["folds"]["fold"]
    if fold is None or isinstance(document["settings"]["cv"]["value"], numbers.Number | None):
        return document
    return document | {"settings": document["settings"] | {"cv": {"folds": fold}}}
