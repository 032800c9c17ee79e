"""``jsetclass identify``: one animal from its arguments, or many at a prompt."""

import re
import shlex
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jsetclass._checks import listed, quietly
from jsetclass._frames import by_column
from jsetclass._text.cells import tidy
from jsetclass.cli._files import as_fitted
from jsetclass.cli._inputs import class_prior
from jsetclass.cli._interrupts import typed_line
from jsetclass.cli._messages import say, show
from jsetclass.cli._new_rows import as_coded, covariates_of, opened
from jsetclass.cli._population import note_rate
from jsetclass.estimators import BayesSetClassifier

# The start of wing=66, of lead=<0.5, and of lead<0.5.
NAMED = r"(?P<name>.+)(?<![<>])=|(?P<bare>[^<>=]+)(?=[<>])"
NOT_GIVEN = "-"
LEAVE = ("q", "quit", "exit")


def _names(estimator: BayesSetClassifier) -> list[Any]:
    return [*estimator.traits_, *covariates_of(estimator)]


def _name_and_text(item: str, names: list[Any]) -> tuple[str, str]:
    if not (named := re.match(NAMED, item)):
        raise ValueError(f"{item!r} has no name; write NAME=VALUE, for any of {listed(names, 40)}")
    return (named["name"] or named["bare"]).strip(), item[named.end() :].strip()


def _value(columns: pd.DataFrame, usual: dict[str, Any], name: Any, text: str) -> Any:
    """A category, a rank, an interval or a number, read as the fitted table's cells were."""
    cell = as_fitted(pd.DataFrame({str(name): [tidy(text.rstrip(",;"))]}, dtype=object), usual)
    column = columns.loc[name]
    if known := column["categories"]:
        is_trait = column["role"] == "trait" and not column["ordered"]
        if is_trait and text == NOT_GIVEN and text not in known:
            return np.nan
        return as_coded(cell, str(name), column).iloc[0]
    if len(interval := cell.intervals(str(name))):
        return interval.iloc[0]
    number, faults = cell.parsed(str(name))
    if len(faults) or re.search(r"\d ?[^\W\d_]+\.?$", text):
        raise ValueError(
            f"{name} is {text!r}; give a plain number such as 66.5, in the unit of the fitted "
            "table, or leave it out"
        )
    return number.iloc[0]


def _values(estimator: BayesSetClassifier, items: list[str]) -> dict[Any, Any]:
    """From NAME=VALUE items, or from one bare value for each column in order."""
    columns = estimator.columns_
    names = _names(estimator)
    if len(items) == len(names) and not any(re.match(NAMED, item) for item in items):
        items = [f"{name}={item}" for name, item in zip(names, items, strict=True)]
    texts = by_column((_name_and_text(item, names) for item in items), columns.index.tolist())
    return {name: _value(columns, estimator.reading_, name, text) for name, text in texts.items()}


def _warm_up(estimator: BayesSetClassifier) -> None:
    """Compile now, and fit what missing values need, so that no animal has to wait."""
    kept = estimator.kept_rows_
    if kept is None:
        return
    row = kept.iloc[int(kept.notna().sum(axis=1).argmax())]
    with quietly():
        for count in {len(estimator.traits_) * share // 4 for share in range(4)}:
            estimator.identify(row.drop(estimator.traits_[:count]))


def _prompt(estimator: BayesSetClassifier, prior: Any) -> None:
    with suppress(ImportError):
        import readline  # noqa: F401  (it gives input a history, and editing keys)
    say("getting ready")
    _warm_up(estimator)
    names = _names(estimator)
    say(f"Type NAME=VALUE for any of: {', '.join(map(str, names))}")
    say("Or type all values in that order, with - for a missing one. q ends.")
    while True:
        try:
            line = typed_line("> ").strip()
        except (EOFError, KeyboardInterrupt):
            return
        if line.lower() in LEAVE:
            return
        try:
            if items := shlex.split(re.sub(r"\s*=\s*", "=", line)):
                show(f"{estimator.identify(_values(estimator, items), class_prior=prior)}\n")
        except ValueError as error:
            say(f"error: {error}")


def identify(given: dict[str, Any]) -> None:
    estimator = opened(given["model"])
    if not isinstance(estimator, BayesSetClassifier):
        raise ValueError(
            "this model takes probabilities and knows no traits; use jsetclass predict"
        )
    prior = None
    if "class_prior" in given:
        prior = class_prior(given["class_prior"], estimator.classes_)
        note_rate(estimator, prior)
    if items := given.get("values"):
        show(str(estimator.identify(_values(estimator, items), class_prior=prior)))
    else:
        _prompt(estimator, prior)
