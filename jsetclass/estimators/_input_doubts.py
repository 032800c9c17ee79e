"""Warnings about the rows that an estimator is given."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jsetclass import models
from jsetclass._checks import listed
from jsetclass.estimators._frames import cell
from jsetclass.estimators._labels import as_labels
from jsetclass.estimators._readings import assumed_limits, short
from jsetclass.estimators._records import Evidence
from jsetclass.estimators._roles import Columns, Inputs

CELLS_NAMED = 6
# Classes whose sd differ by this factor strain the one scale of the default prior.
UNLIKE_SPREADS = 5.0
# Too few classes, or rows, to matter to a rate.
FEW = 0.1
WEIGHTS_ARE_BY_CLASS = "fit's third argument is groups, and weights are given by class, as weights="


def checked_groups(groups: Any, n: int) -> tuple[Int[np.ndarray, "n"] | None, list[str]]:
    """Each row's group as a number, and a warning if they look like sample weights."""
    if groups is None:
        return None, []
    numbers, labels = pd.factorize(as_labels(groups, n, "groups"))
    values = pd.Series(labels).infer_objects()
    if values.dtype.kind != "f" or (values == values.round()).all() or values.min() < 0:
        return numbers, []
    return numbers, [
        f"groups holds {listed(labels, 3)}, which look like sample weights, but rows with the same "
        f"value were left out together; {WEIGHTS_ARE_BY_CLASS}. If they do name groups, pass them "
        "as text"
    ]


def lone_group_warnings(groups: np.ndarray, y: np.ndarray, classes: np.ndarray) -> list[str]:
    if not groups.any():
        raise ValueError(
            "groups has only one value, so nothing is left to fit on; give each animal its own "
            f"({WEIGHTS_ARE_BY_CLASS})"
        )
    alone = pd.Series(groups).groupby(y).nunique().to_numpy() == 1
    if not alone.any():
        return []
    return [
        f"the class {listed(classes[alone])} has a single group, so when that is left out only "
        "the prior remains and its rates will look poor; add another group, or merge the class"
    ]


def entry_error_warnings(
    errors: Bool[np.ndarray, "n d"], family: str, columns: Columns, X: Any, inputs: Inputs
) -> list[str]:
    if not errors.any():
        return []
    frame = columns.frame(X)
    rows, which = np.nonzero(errors)

    def name(row: int, trait: int) -> str:
        assert columns.traits is not None
        position = columns.traits[trait]
        (value,) = columns.reading(position).spelled(inputs.take([row]).cells(trait))
        return f"{cell(frame.iloc[:, position], row)} is {short(value)}"

    named = list(map(name, rows[:CELLS_NAMED].tolist(), which.tolist()))
    more = f"; and {len(rows) - CELLS_NAMED} more" if len(rows) > CELLS_NAMED else ""
    remedy = "correct or remove them"
    if family == "normal":
        remedy += "; if they are real, use family='student' with inference='auto'"
    return [
        "some values lie so far from the rest of their class that they look like entry errors "
        f"({'; '.join(named)}{more}); {remedy}"
    ]


def limit_warnings(columns: Columns) -> list[str]:
    assumed = {
        columns.trait_name(trait): reading
        for trait, reading in enumerate(columns.readings or ())
        if reading.assumed and reading.below_limit and np.isfinite(reading.limit)
    }
    return [assumed_limits(assumed)] if assumed else []


def unlike_spread_warnings(
    model: models.Model, inputs: Inputs, y: Int[np.ndarray, "n"], classes: np.ndarray
) -> list[str]:
    """A class with no more rows than traits takes its spread in most directions from the prior.

    Far tighter classes pull that down, and each further row of the wide class then makes its
    likelihoods worse. So its folds, which have one row less, flatter it.
    """
    short = (model.counts <= len(model.traits)) & (model.counts > 1)
    if model.family != "normal" or model.given is not None or not short.any():
        return []
    variance = pd.DataFrame(inputs.traits[:, model.traits]).groupby(y).var()
    sd = np.sqrt((variance / variance.mean()).mean(axis=1).to_numpy())
    if not (sd > 0).any():
        return []
    tight = np.quantile(sd[sd > 0], FEW, method="nearest")
    wide = np.flatnonzero(short & (sd > UNLIKE_SPREADS * tight))
    if model.counts[wide].sum() < FEW * len(y):
        return []
    family = "student" if inputs.bounds or model.levels else "auto"
    tightest = listed(classes[sd == tight], 1)
    return [
        f"the class {listed(classes[wide])} has no more rows than there are traits, and up to "
        f"{sd[wide].max() / tight:.0f} times the sd of the class {tightest}. "
        "The normal family's probabilities are then poor, and new rows may be missed far more "
        f"often than left-out ones; use family={family!r}, or fewer traits"
    ]


def better_family_warnings(
    model: models.Model, inputs: Inputs, folds: Evidence, tempered: bool
) -> list[str]:
    if model.family != "normal" or inputs.bounds or model.levels:
        return []
    traits = inputs.traits[:, model.traits]
    gain = models.clear_gain(traits, folds.y, folds.groups, folds.values, tempered)
    if gain is None:
        return []
    return [
        "the normal family suits these classes poorly: in a quick trial, other shapes lowered the "
        f"log loss from {gain.before:.2f} to {gain.after:.2f}. Use family='auto' for better "
        "probabilities, and most likely smaller sets"
    ]
