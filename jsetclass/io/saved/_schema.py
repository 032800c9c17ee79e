"""An estimator as a document of the saved format. docs/saved-models.md describes each name.

A document is nested dicts. Its leaves are arrays, plain values, and whatever the user gave as a
setting. The names are the format: they may be added to, but never changed.
"""

import inspect
from dataclasses import replace
from typing import Any

from jsetclass import __version__, estimators, models, tuning
from jsetclass.estimators import SetEstimator
from jsetclass.io.saved._model_schema import PRIOR, read_model, write_model
from jsetclass.io.saved._parts import Part
from jsetclass.io.saved._reward_schema import KIND_OF, read_reward, write_reward

FORMAT = 2
HEADER = {"jsetclass_format": FORMAT, "jsetclass_version": __version__}

COVARIATES = Part(estimators.Covariates, positions="columns", categories="categories")
READING = Part(
    estimators.Reading,
    step="step",
    ranks="ranks",
    limit="limit",
    limit_assumed="assumed",
    intervals="intervals",
    below_limit="below_limit",
)
COLUMNS = Part(
    estimators.Columns,
    names="names",
    count="count",
    traits="traits",
    covariates=("covariates", COVARIATES),
    cost_covariates=("cost_covariates", COVARIATES),
    readings=("readings", READING),
    covariance_by=("covariance_by", COVARIATES),
)
KEPT = Part(
    estimators.KeptRows,
    rows="index",
    sampled="sampled",
    traits="traits",
    covariates="covariates",
    bounds=("bounds", Part(models.Bounds, low="low", high="high")),
)
EVIDENCE = Part(
    estimators.Evidence,
    evidence="values",
    true_class="y",
    cost_design="cost_design",
    groups="groups",
    gaps="missing",
    kept=("kept", KEPT),
    seen_in_fit="fitted",
    level="level",
)
WEIGHING = Part(
    estimators.Weighing,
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
    rows_alike="alike",
    confidence="confidence",
)
CHOICE = Part(
    tuning.Choice, a="a", b="b", non_reward="non_reward", plateau="plateau", unbounded="unbounded"
)
TREE = Part(estimators.ClassTree, branches="branches", eps="eps")
REGRESSION = Part(tuning.CostRegression, intercept="intercept", slopes="slopes", link="link")


class NewerFormatError(ValueError):
    pass


def refuse_newer(document: dict[str, Any], what: str) -> None:
    if document["jsetclass_format"] > FORMAT:
        raise NewerFormatError(
            f"{what} is in format {document['jsetclass_format']}, newer than this jsetclass reads "
            f"({FORMAT}); upgrade jsetclass"
        )


def _write_setting(value: Any) -> dict[str, Any]:
    """Our own objects go through the schema. Anything else is the user's, and stays as it is."""
    if type(value) in KIND_OF:
        return {"reward": write_reward(value)}
    if isinstance(value, models.Prior):
        return {"prior": PRIOR.write(value)}
    if isinstance(value, estimators.GivenProbabilities):
        return {"given_probabilities": value.classes, "cross_validated": value.cross_validated}
    return {"value": value}


def _read_setting(entry: dict[str, Any]) -> Any:
    match entry:
        case {"reward": reward}:
            return read_reward(reward)
        case {"prior": prior}:
            return PRIOR.read(prior)
        case {"given_probabilities": classes}:
            return estimators.GivenProbabilities(classes, entry.get("cross_validated", False))
    return entry["value"]


def _write_source(source: estimators.ModelSource | estimators.ClassifierSource) -> dict[str, Any]:
    if isinstance(source, estimators.ClassifierSource):
        classifier = _write_setting(source.classifier)
        return {"classifier": classifier, "prefit": source.prefit, "fold_rows": source.rows}
    return {
        "model": write_model(source.model),
        "seed": source.seed,
        "group_count": source.n_groups,
        "fold_status": source.status,
        "prior_by_fold": source.honest,
        "fold_error": source.error,
    }


def _read_source(entry: dict[str, Any]) -> estimators.ModelSource | estimators.ClassifierSource:
    if "classifier" in entry:
        classifier = _read_setting(entry["classifier"])
        return estimators.ClassifierSource(classifier, entry["prefit"], entry["fold_rows"])
    model = read_model(entry["model"])
    return estimators.ModelSource(
        model,
        entry["seed"],
        entry["group_count"],
        entry["fold_status"],
        entry.get("prior_by_fold", False),
        entry.get("fold_error"),
    )


def _write_fit(fit: estimators.Fit) -> dict[str, Any]:
    return {
        "classes": fit.classes,
        "columns": COLUMNS.write(fit.columns),
        "source": _write_source(fit.source),
        "folds": EVIDENCE.write(fit.folds),
        "warnings": list(fit.warnings),
        "fingerprints": fit.fingerprints,
    }


def _read_fit(entry: dict[str, Any]) -> estimators.Fit:
    return estimators.Fit(
        classes=entry["classes"],
        columns=COLUMNS.read(entry["columns"]),
        source=_read_source(entry["source"]),
        folds=EVIDENCE.read(entry["folds"]),
        fingerprints=entry.get("fingerprints"),
        warnings=tuple(entry["warnings"]),
    )


def _write_tuning(tuned: estimators.Tuning) -> dict[str, Any]:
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
        "tree": TREE.write(tuned.tree),
        "adaptive": tuned.adaptive and write_reward(tuned.adaptive),
    }


def _read_tuning(entry: dict[str, Any], fit: estimators.Fit) -> estimators.Tuning:
    choice = CHOICE.read(entry["choice"])
    regression = REGRESSION.read(entry["cost_regression"])
    weighing = WEIGHING.read(entry["weighing"])
    adaptive: Any = entry.get("adaptive") and read_reward(entry["adaptive"])
    tuned = estimators.Tuning(
        blocks=entry["blocks"],
        weighing=weighing,
        class_weights=entry["class_weights"],
        rule=RULE.read(entry["rule"]),
        costs=estimators.Costs(None, choice, regression, entry["cost_unit"]),
        calibration=EVIDENCE.read(entry["calibration"]),
        loo_proba=estimators.fold_proba(fit.folds, weighing),
        fold_scale=entry.get("fold_scale"),
        fold_b=entry.get("fold_b"),
        held_b=entry.get("calibration_b"),
        warnings=tuple(entry["warnings"]),
        tree=TREE.read(entry.get("tree")),
        adaptive=adaptive,
    )
    reward = tuned.ray.reward_at(choice.b) if choice else _read_setting(entry["fixed_reward"])
    return replace(tuned, costs=tuned.costs._replace(reward=reward))


def write_estimator(estimator: SetEstimator) -> dict[str, Any]:
    settings = estimator.get_params(deep=False)
    document = HEADER | {
        "settings": {name: _write_setting(value) for name, value in settings.items()}
    }
    if not estimator.__sklearn_is_fitted__():
        return document
    record = estimator.record_
    return document | {"fit": _write_fit(record.fit), "tuning": _write_tuning(record.tuning)}


def give_settings(estimator: SetEstimator, stored: dict[str, Any]) -> list[str]:
    """Set a blank estimator's arguments, and name them. One that is newer takes its default."""
    arguments = inspect.signature(type(estimator)).parameters
    for name, argument in arguments.items():
        setattr(estimator, name, stored.get(name, argument.default))
    return list(arguments)


def read_estimator(estimator: SetEstimator, document: dict[str, Any]) -> None:
    """Fill in a blank estimator."""
    stored = document["settings"]
    give_settings(estimator, {name: _read_setting(entry) for name, entry in stored.items()})
    if "fit" in document:
        fit = _read_fit(document["fit"])
        estimator.adopt(fit, _read_tuning(document["tuning"], fit))
