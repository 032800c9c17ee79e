"""Which of a file's columns are traits, where the flags leave that open."""

import shlex
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import get_tags

from jsetclass import models
from jsetclass._checks import listed
from jsetclass._indexing import evenly_spaced
from jsetclass.cli._files import note
from jsetclass.cli._inputs import model_settings
from jsetclass.cli._messages import say
from jsetclass.estimators import BayesSetClassifier
from jsetclass.io import Table
from jsetclass.io.tables import (
    as_categorical_trait,
    pick_categorical_traits,
    pick_traits,
    unnumbered,
)

MOST_NOTES = 12
ALL_TEXT = "all"
# A column would help if it lowers the left-out log loss by this many standard errors.
CLEAR_GAIN = 2.0
ROWS_TRIED = 5000


def _note_left_out(table: Table, left: dict[str, str]) -> None:
    if len(left) <= MOST_NOTES:
        by_reason = [(why, [name]) for name, why in left.items()]
    else:
        reasons = pd.Series(left).str.replace(r", such as .*| \(\d+ of .*", "", regex=True)
        by_reason = [(why, list(own.index)) for why, own in reasons.groupby(reasons, sort=False)]
    for why, names in by_reason:
        say(f"left out {', '.join(names)}: {why}")
        # The report may be passed on, so it shows no cell of a column that is not in use.
        table.notes.append(f"left out {', '.join(names)}: {why.partition(', such as')[0]}")


def _tells_the_classes_apart(table: Table, name: str, y: pd.Series) -> bool:
    some = evenly_spaced(len(y), ROWS_TRIED)
    codes = pd.factorize(as_categorical_trait(table, name, []).iloc[some])[0]
    classes = pd.factorize(y.iloc[some])[0]
    if not 1 < codes.max() + 1 < np.sum(codes >= 0):  # one category, or none that rows share
        return False
    shares, trait = np.bincount(classes) / len(classes), np.where(codes < 0, np.nan, codes)
    log_f = models.fit(trait[:, None], classes, inference="auto", categorical=[0])[1].log_f
    gain = log_f[np.arange(len(classes)), classes] - np.log(np.exp(log_f) @ shares)
    return bool(gain.mean() > CLEAR_GAIN * gain.std() / np.sqrt(len(gain)) + 1e-9)


def _note_helpful(table: Table, text: list[str], y: pd.Series) -> None:
    if helpful := [name for name in text if _tells_the_classes_apart(table, name, y)]:
        quoted = ",".join(f'"{name}"' if "," in name else name for name in helpful)
        value = ALL_TEXT if len(helpful) > MOST_NOTES else shlex.quote(quoted)
        note(
            table,
            f"{listed(helpful, MOST_NOTES)} would help to tell the classes apart. If that "
            f"describes the animal, and not its site or observer, add --categorical {value}",
        )


def _refuse_namesakes(table: Table, traits: list[str]) -> None:
    chosen = set(traits)
    for name in dict.fromkeys(map(unnumbered, traits)):
        if len(alike := chosen.intersection(table.namesakes(name))) > 1:
            raise ValueError(
                f"the column name {name!r} is repeated among the traits; give each column its own "
                f"name, or choose among {listed(sorted(alike))} with --traits or --drop"
            )


def chosen_traits(
    table: Table, y: pd.Series, taken: Collection[str], named: list[str], given: dict[str, Any]
) -> list[str]:
    """The columns that look like measurements, and then those that other flags have ``named``.

    Text could give the class away, as a site does. So it is taken only if there is nothing else.
    """
    takes_missing = get_tags(BayesSetClassifier(**model_settings(given))).input_tags.allow_nan
    traits, left = pick_traits(table, taken, y, takes_missing)
    traits += named
    text = pick_categorical_traits(table, {*taken, *traits}, y)
    traits = traits or text
    chosen = ", ".join(traits) or "none"
    note(table, f"taken as traits (remove some with --drop, or choose with --traits): {chosen}")
    _note_left_out(table, {name: why for name, why in left.items() if name not in traits})
    if not traits:
        raise ValueError("no column looks like a measurement; name the traits with --traits")
    _note_helpful(table, [name for name in text if name not in traits], y)
    _refuse_namesakes(table, traits)
    return traits
