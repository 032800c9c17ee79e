"""Models and estimators in pickles: the format's document, and whatever else was attached."""

from typing import Any

from jsetclass import models
from jsetclass.estimators import SetEstimator
from jsetclass.io.saved._format1 import upgrade_estimator, upgrade_model
from jsetclass.io.saved._model_schema import read_model, write_model
from jsetclass.io.saved._schema import HEADER, read_estimator, refuse_newer, write_estimator


def pickle_state(thing: models.Model | SetEstimator) -> dict[str, Any]:
    if isinstance(thing, models.Model):
        return HEADER | {"model": write_model(thing)}
    return write_estimator(thing) | {"attached": thing.attached()}


def restore_pickled(thing: models.Model | SetEstimator, state: dict[str, Any]) -> None:
    """Fill in a blank object. A state with no format number is in format 1."""
    old = "jsetclass_format" not in state
    if not old:
        refuse_newer(state, "this pickle")
    if isinstance(thing, models.Model):
        thing.__dict__.update(vars(upgrade_model(state) if old else read_model(state["model"])))
    elif old:
        upgrade_estimator(thing, state)
    else:
        thing.__dict__.update(state["attached"])
        read_estimator(thing, state)
