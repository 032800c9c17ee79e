"""From flags and files to an estimator's settings and rows."""

import csv
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jsetclass._checks import listed
from jsetclass.cli._messages import say
from jsetclass.estimators import blocks_of
from jsetclass.io import Table, as_categories, is_numeric, pick_traits, read_table, refuse_footer
from jsetclass.models import Prior
from jsetclass.rewards import Composite

AS_GIVEN = ("eps", "criterion", "delta", "allow_empty", "link", "outlier_level")
READING = ("encoding", "delimiter", "decimal", "sheet", "na")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def split(text: str | None) -> list[str]:
    """Items between commas. Double quotes protect a comma in a name."""
    return [
        item.strip()
        for item in next(csv.reader([text or ""], skipinitialspace=True), [])
        if item.strip()
    ]


def read(path: Path, given: dict[str, Any], expect: Iterable[Any]) -> Table:
    table = read_table(
        path, expect=expect, **{name: given[name] for name in READING if name in given}
    )
    for note in table.notes:
        say(f"note: {note}")
    return table


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(
            f"{flag(name)} has {text!r} where a number should be; see --help"
        ) from None


def by_class(name: str, text: str, classes: Any) -> dict[Any, Any]:
    spelled = {str(label).casefold(): label for label in classes.tolist()}
    values = {}
    for item in split(text):
        label, equals, value = (part.strip() for part in item.rpartition("="))
        if not equals or label.casefold() not in spelled or spelled[label.casefold()] in values:
            raise ValueError(
                f"{flag(name)} has {item!r}; give CLASS=VALUE once for each of "
                f"{listed(classes, 30)}"
            )
        values[spelled[label.casefold()]] = value if name == "blocks" else _number(name, value)
    return values


def tuning_settings(
    given: dict[str, Any], classes: Any, blocks: Any, reward: Any = None
) -> dict[str, Any]:
    """The tuning flags as the estimators name them.

    ``blocks`` and ``reward`` hold unless a flag changes them.
    """
    settings = {name: given[name] for name in AS_GIVEN if name in given}
    if "block" in given and "blocks" in given:
        raise ValueError(
            "--block and --blocks both say which block a class is in; give one of them"
        )
    settings["blocks"] = (
        by_class("blocks", given["blocks"], classes) if "blocks" in given else blocks
    )
    for name in ("class_prior", "weights", "frequency"):
        if name in given:
            settings[name] = (
                by_class(name, given[name], classes) if "=" in given[name] else given[name]
            )
    if "temperature" in given:
        settings["temperature"] = (
            "auto"
            if given["temperature"] == "auto"
            else _number("temperature", given["temperature"])
        )
    if "guarantee" in given:
        settings["guarantee"] = None if given["guarantee"] == "none" else given["guarantee"]
    costs = [reward.a, reward.b] if isinstance(reward, Composite) and "blocks" in given else None
    if given.get("costs") == "none":
        settings["reward"] = costs = None
    elif "costs" in given:
        costs = [_number("costs", cost) for cost in split(given["costs"])]
        if len(costs) != 2:
            raise ValueError(
                f"--costs is {given['costs']!r}; give two numbers, as in --costs 0.1,0.5"
            )
    if costs:
        settings["reward"] = Composite(
            costs[0], costs[1], pd.factorize(blocks_of(settings["blocks"], classes))[0]
        )
    return settings


def read_prior(path: Path) -> Prior:
    try:
        return Prior(**json.loads(path.read_bytes()))
    except (TypeError, ValueError):
        raise ValueError(
            f"{path} is no prior; give a JSON object with mean, kappa, df and scale"
        ) from None


class Labelled(NamedTuple):
    table: Table
    X: pd.DataFrame
    y: pd.Series
    blocks: dict[str, str] | None
    groups: pd.Series | None
    roles: dict[str, list[str]]


def labelled_rows(given: dict[str, Any]) -> Labelled:
    """The rows to fit, with a note on standard error of every choice made for the user."""
    asked = {role: [given[role]] if role in given else [] for role in ("label", "block", "groups")}
    asked |= {
        role: split(given.get(role))
        for role in ("traits", "covariates", "cost_covariates", "categorical")
    }
    table = read(given["file"], given, [name for names in asked.values() for name in names])
    roles = {role: list(dict.fromkeys(map(table.find, names))) for role, names in asked.items()}
    covariates = list(dict.fromkeys(roles["covariates"] + roles["cost_covariates"]))
    for role in ("label", "block", "groups", "covariates", "cost_covariates"):
        others = roles["traits"] + (covariates if role in ("label", "block") else [])
        if both := [name for name in roles[role] if name in others]:
            raise ValueError(
                f"the column {both[0]!r} is {flag(role)} and also a trait or covariate; give it "
                "one role"
            )
    if stray := [name for name in roles["categorical"] if name not in covariates]:
        raise ValueError(
            f"--categorical names {stray[0]!r}, which is no covariate; add it to --covariates"
        )
    first_note = len(table.notes)
    if not roles["traits"]:
        roles["traits"], left = pick_traits(
            table, {name for names in roles.values() for name in names}
        )
        table.notes.append(
            f"taken as traits (choose others with --traits): {', '.join(roles['traits']) or 'none'}"
        )
        table.notes += [f"left out {name}: {why}" for name, why in left.items()]
    categorical = [
        name for name in covariates if name in roles["categorical"] or not is_numeric(table, name)
    ]
    table.notes += [
        f"the covariate {name} is taken as {'categories' if name in categorical else 'numbers'}"
        for name in covariates
    ]
    for note in table.notes[first_note:]:
        say(note)
    if not roles["traits"]:
        raise ValueError("no column looks like a measurement; name the traits with --traits")
    X = pd.DataFrame({name: table.numbers(name) for name in roles["traits"]})
    y = table.labels(given["label"])
    refuse_footer(y, X)
    for name in covariates:
        X[name] = (
            table.labels(name).astype("category") if name in categorical else table.numbers(name)
        )
    blocks = table.blocks(given["label"], given["block"]) if "block" in given else None
    return Labelled(
        table, X, y, blocks, table.labels(given["groups"]) if "groups" in given else None, roles
    )


def new_rows(estimator: Any, given: dict[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns that a model needs, under its names; and the file's identifying columns."""
    columns = estimator.record_.fit.columns
    names = columns.names
    if names is None:
        raise ValueError(
            "this model was fitted on an array, so it knows no column names; fit it on a data frame"
        )
    table = read(given["file"], given, names)
    kinds = columns.categories()
    X = {
        name: as_categories(table, name, kinds[name]) if kinds.get(name) else table.numbers(name)
        for name in names
    }
    return pd.DataFrame(X), other_columns(table, [name for name in names if name not in kinds])


def other_columns(table: Table, traits: Iterable[Any]) -> pd.DataFrame:
    names = table.cells.columns.drop([table.find(name) for name in traits])
    return pd.DataFrame({name: table.text(name) for name in names}, table.cells.index)
