"""From flags to an estimator's settings."""

import csv
import json
from pathlib import Path
from typing import Any

import pandas as pd

from jsetclass._checks import listed
from jsetclass.estimators import blocks_of
from jsetclass.models import Prior
from jsetclass.rewards import Composite
from jsetclass.tuning import COVERAGE

AS_GIVEN = ("eps", "criterion", "delta", "allow_empty", "link", "outlier_level")
CLEAR_STRANGER = 0.001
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


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(
            f"{flag(name)} has {text!r} where a number should be; see --help"
        ) from None


def confidence(text: str) -> float | None:
    return None if text == "none" else _number("confidence", text)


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
    if "confidence" in given:
        settings["confidence"] = confidence(given["confidence"])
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


def with_auto(given: dict[str, Any]) -> dict[str, Any]:
    """What ``--auto`` stands for, where no other flag says otherwise or cannot go with it."""
    if not given.get("auto"):
        return given
    settings = {"inference": "auto", "allow_empty": False, "outlier_level": CLEAR_STRANGER}
    if "prior" not in given:
        settings["family"] = "auto"
    by_row = given.get("weights", "observation") == "observation"
    covers = given.get("criterion", "covered") in COVERAGE
    if by_row and covers and given.get("costs", "none") == "none":
        settings["guarantee"] = "marginal"
    return settings | given
