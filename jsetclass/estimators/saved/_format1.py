"""The migration from format 1, for files and for pickles. Nothing else decodes that format.

Format 1 held the attributes of the objects of its day. A file is decoded to the objects that pickle
would make of them, with placeholders for the classes that are gone, and both are upgraded alike.
"""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jsetclass import models, rewards, tuning
from jsetclass._pickling import blank, give_settings
from jsetclass.estimators._given import GivenProbabilities
from jsetclass.estimators._records import (
    Caveats,
    ClassifierSource,
    Costs,
    Evidence,
    Fit,
    ModelSource,
    Tuning,
    Weighing,
)
from jsetclass.estimators.inputs import NO_COVARIATES, Columns, Covariates

if TYPE_CHECKING:
    from jsetclass.estimators._base import SetEstimator

FITTED_ATTRIBUTES = """
    _calibration _cost_columns _costs _fit_warnings _loo _loo_status _mean_columns _n_groups _names
    _prefit _seed _trait_columns _tuned_rule blocks_ choice_ class_prior_ class_weights_ classes_
    cost_model_ estimator_ feature_names_in_ loo_proba_ loo_rows_ model_ n_features_in_ reward_
    temperature_ traits_ warnings_
"""


# Pickles find these here by their old paths, like the ``Covariates``, ``Costs`` and ``Evidence``
# that are imported above.
Conjugate = models.ClosedForm
Likelihood = models.Likelihood


class EllipticalDraws:
    """The attributes of the built-in families' draws."""


class CustomDraws:
    """The attributes of a custom model's draws."""


class Model:
    """It turns into today's ``Model`` when it is given its attributes."""

    def __setstate__(self, old: dict[str, Any]) -> None:
        vars(self).update(vars(_upgrade_model(old)))
        self.__class__ = models.Model  # type: ignore[assignment]


# Only these, and the estimators, can be built from a file.
RECORDS: dict[str, Any] = {"Conjugate": Conjugate} | {
    kind.__name__: kind
    for kind in (
        *(Model, EllipticalDraws, CustomDraws, Covariates, Costs, Evidence, GivenProbabilities),
        *(models.Health, models.Prior, models.Scaling),
        *(tuning.Choice, tuning.CostRegression, tuning.Rule, rewards.Partition),
        *(getattr(rewards, name) for name in rewards.__all__),
    )
}


def is_format1_pickle(state: dict[str, Any]) -> bool:
    return "jsetclass_format" not in state


class Format1File(NamedTuple):
    """The way to a file's arrays by number, and to the user's NumPyro model by name.

    ``kinds`` are the estimators that it may hold, at the top or one inside another.
    """

    array: Callable[[int], np.ndarray]
    custom_model: Callable[[str], Any]
    kinds: Iterable[type]

    @staticmethod
    def holds(document: dict[str, Any]) -> bool:
        return document["jsetclass_format"] == 1

    def estimator(self, entry: dict[str, Any]) -> Any:
        estimator = blank({kind.__name__: kind for kind in self.kinds}[entry["record"]])
        upgrade_estimator(estimator, self._attributes(entry["fields"]))
        return estimator

    def _attributes(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {name: self._decoded(value) for name, value in fields.items()}

    def _decoded(self, value: Any) -> Any:
        match value:
            case list():
                return list(map(self._decoded, value))
            case {"record": name, "fields": fields} if name in RECORDS:
                return _build(RECORDS[name], self._attributes(fields))
            case {"record": _}:
                return self.estimator(value)
            case {"tuple": items}:
                return tuple(self._decoded(items))
            case {"mapping": pairs}:
                return dict(self._decoded(pairs))
            case {"objects": items}:
                return np.fromiter(self._decoded(items), object, len(items))
            case {"float": text}:
                return float(text)
            case {"array": number}:
                return self.array(number)
            case {"family": name}:
                return self.custom_model(name)
            case dict():
                raise KeyError(f"unknown entry {list(value)}")
        return value


def _build(kind: Any, state: dict[str, Any]) -> Any:
    if issubclass(kind, tuple):
        return kind(**state)
    if kind is Model:
        return _upgrade_model(state)
    record = blank(kind)
    vars(record).update(state)
    return record


def caveats_of_format1(model: models.Model) -> Caveats:
    """They stay with the model when it is saved again in a later format."""
    seen = "its prior had seen each left-out row, so these rates may be too low; fit it again"
    return Caveats(
        priors=None if model.is_custom else f"fitted in format 1, when {seen}",
        groups="format 1 did not save them, so the intervals are too narrow",
        missing_values=(
            "some rows lack traits and may be covered less often than the summary says: this model "
            "was saved in format 1, without the rows needed to widen their sets; fit it again"
        ),
        errors_unknown=model.health is not None,
    )


def _upgrade_draws(old: Any) -> Any:
    if isinstance(old, CustomDraws):
        return models.CustomDraws(**vars(old))
    return None if old is None else models.EllipticalDraws(**vars(old))


def _upgrade_model(old: dict[str, Any]) -> models.Model:
    inference = "exact" if old["_draws"] is None else "nuts"
    return models.Model(
        family=old["family"],
        counts=old["counts"],
        prior=old["prior"],
        health=old["health"],
        chains=old["chains"],
        scaling=old["_scaling"],
        posterior=models.posterior_of(old["_conjugate"], _upgrade_draws(old["_draws"])),
        inference=inference,
        asked=inference,
    )


def _upgrade_fit(old: dict[str, Any]) -> Fit:
    source: ModelSource | ClassifierSource
    if "model_" in old:
        source = ModelSource(
            model=old["model_"],
            seed=old["_seed"],
            n_groups=old["_n_groups"],
            status=old["_loo_status"],
            error=None,
            prior_by_fold=False,
            caveats=caveats_of_format1(old["model_"]),
        )
    else:
        source = ClassifierSource(old["estimator_"], old["_prefit"], old["loo_rows_"])
    columns = Columns(
        names=old["_names"],
        count=old.get("n_features_in_"),
        traits=old.get("_trait_columns"),
        covariates=old.get("_mean_columns", NO_COVARIATES),
        cost_covariates=old["_cost_columns"],
    )
    return Fit(old["classes_"], columns, source, old["_loo"], tuple(old["_fit_warnings"]))


def _upgrade_tuning(old: dict[str, Any]) -> Tuning:
    weighing = None
    if "model_" in old:
        weighing = Weighing(old["class_prior_"], old["temperature_"])
    return Tuning(
        blocks=old["blocks_"],
        weighing=weighing,
        class_weights=old["class_weights_"],
        rule=old["_tuned_rule"],
        costs=old["_costs"],
        calibration=old["_calibration"],
        loo_proba=old["loo_proba_"],
        warnings=tuple(old["warnings_"][len(old["_fit_warnings"]) :]),
    )


def upgrade_estimator(estimator: "SetEstimator", old: dict[str, Any]) -> None:
    """Fill in a blank estimator. What scikit-learn or the user attached to the old one is kept."""
    known = {*give_settings(estimator, old), *FITTED_ATTRIBUTES.split()}
    estimator.__dict__.update({name: value for name, value in old.items() if name not in known})
    for classifier in (old.get("estimator"), old.get("estimator_")):
        if isinstance(classifier, GivenProbabilities):
            classifier.cross_validated = False
    if "reward_" in old:
        estimator.adopt(_upgrade_fit(old), _upgrade_tuning(old))
