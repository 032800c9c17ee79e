"""From flags to an estimator's settings."""

import csv
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from jsetclass._checks import listed
from jsetclass._class_trees import branches_of, level_numbers
from jsetclass.cli._messages import flag
from jsetclass.estimators import PAPER, BayesSetClassifier
from jsetclass.models import Prior
from jsetclass.rewards import Adaptive, Composite, Tree

AS_GIVEN = ("criterion", "delta", "allow_empty", "link")
PRIORS_BY_NAME = ("flat", "proportional", "estimate")
MODEL_SETTINGS = ("inference", "family", "loo", "chains", "draws", "warmup")
READING = ("encoding", "delimiter", "decimal", "sheet", "na", "not_na", "layout")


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


def optional_numbers(given: dict[str, Any]) -> dict[str, Any]:
    """The settings whose flag takes a number, or the word none or auto."""
    words = {"none": None, "auto": "auto"}
    return {
        name: words[given[name]] if given[name] in words else _number(name, given[name])
        for name in ("confidence", "keep_above", "class_delta", "outlier_level")
        if name in given
    }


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


def class_prior(text: str, classes: Any) -> Any:
    """A prior by name, CLASS=NUMBER,... or a species list. A list may be parted by | or ; too."""
    spelled = {str(label).casefold(): label for label in classes.tolist()}
    if text in PRIORS_BY_NAME:
        return text
    if text.casefold() in spelled:
        return {spelled[text.casefold()]}
    if "=" in text:
        return by_class("class_prior", text, classes)
    names = split(text)
    if any(name.casefold() not in spelled for name in names):
        names = split(re.sub("[|;]", ",", text))
    if unknown := [name for name in names or [text] if name.casefold() not in spelled]:
        raise ValueError(
            f"the class prior has {listed(unknown)}, which is no class of this model; give flat, "
            f"proportional, CLASS=NUMBER,... or a list of some of {listed(classes, 30)}"
        )
    return {spelled[name.casefold()] for name in names}


def by_trait(name: str, text: str) -> dict[str, float] | float:
    """TRAIT=NUMBER for some traits, or one number for all."""
    if "=" not in text:
        return _number(name, text)
    pairs = [item.rpartition("=") for item in split(text)]
    if not all(trait for trait, _, _ in pairs):
        raise ValueError(f"{flag(name)} is {text!r}; give TRAIT=NUMBER,... with decimal points")
    return {trait.strip(): _number(name, value) for trait, _, value in pairs}


def ordinal_traits(given: dict[str, Any]) -> dict[str, list[str] | None]:
    """Each one's values from the lowest up, if they are named."""
    found: dict[str, list[str] | None] = {}
    for text in given.get("ordinal", ()):
        name, equals, values = text.partition("=")
        ranks = split(values)
        if not equals:
            found |= dict.fromkeys(split(name))
        elif len({rank.casefold() for rank in ranks}) < max(len(ranks), 2):
            raise ValueError(f"--ordinal is {text!r}; name two or more values, each once")
        else:
            found[name.strip()] = ranks
    return found


def _layout(given: dict[str, Any], classes: Any, blocks: Any, eps: Any) -> dict[str, Any]:
    """``blocks`` and ``eps``. The levels of ``--block`` cost half as much each, going inwards."""
    if "block" in given and "blocks" in given:
        raise ValueError(
            "--block and --blocks both say which block a class is in; give one of them"
        )
    if "block" in given and isinstance(path := next(iter(blocks.values())), tuple):
        eps = tuple(0.5**k for k in range(len(path), 0, -1))
    if "eps" in given:
        ratios = tuple(_number("eps", ratio) for ratio in split(given["eps"]))
        # One ratio is no way to flatten a tree, unless the blocks are new too.
        plain = len(ratios) == 1 and (np.ndim(eps) == 0 or "blocks" in given)
        eps = ratios[0] if plain else ratios
    if "blocks" in given:
        blocks = by_class("blocks", given["blocks"], classes)
        if np.ndim(eps):
            blocks = {label: tuple(path.split("/")) for label, path in blocks.items()}
    return {"blocks": blocks, "eps": eps}


def _adaptive(text: str) -> Adaptive:
    if text == "aps":
        return Adaptive(None)
    parts = split(text)
    if len(parts) != 2 or not parts[1].isdecimal():
        raise ValueError(f"--adaptive is {text!r}; give aps, none, or PENALTY,FREE as in 0.01,2")
    return Adaptive(None, _number("adaptive", parts[0]), int(parts[1]))


def _reward(given: dict[str, Any], classes: Any, layout: dict[str, Any], reward: Any) -> Any:
    if given.get("adaptive", "none") != "none" and given.get("costs", "none") != "none":
        raise ValueError("--adaptive sets have no --costs; give one of them")
    costs: list[Any] | None = None
    if given.get("costs", "none") != "none":
        costs = [_number("costs", cost) for cost in split(given["costs"])]
    elif given.get("adaptive", "none") != "none":
        return _adaptive(given["adaptive"])
    elif "costs" in given or ("adaptive" in given and isinstance(reward, Adaptive)):
        return None
    elif "blocks" in given and isinstance(reward, Composite | Tree):
        costs = [reward.a, reward.b] if isinstance(reward, Composite) else list(reward.costs)
    if costs is None:
        return reward
    levels = level_numbers(branches_of(layout["blocks"], layout["eps"], classes))
    if len(costs) != len(levels) + 1:
        wanted = "two numbers, as in --costs 0.1,0.5"
        if len(levels) > 1:
            wanted = f"--costs {len(levels) + 1} numbers for this tree, the innermost first"
        raise ValueError(f"--costs is {','.join(map(str, costs))!r}; give {wanted}")
    return Tree(costs, levels) if len(levels) > 1 else Composite(costs[0], costs[1], levels[0])


def tuning_settings(
    given: dict[str, Any], classes: Any, blocks: Any, reward: Any = None, eps: Any = None
) -> dict[str, Any]:
    """The tuning flags as the estimators name them.

    ``blocks``, ``reward`` and ``eps`` hold unless a flag changes them.
    """
    of_paper = [name for name in PAPER if name not in (*MODEL_SETTINGS, "mend")]
    settings = {name: PAPER[name] for name in of_paper if given.get("paper")}
    settings |= {name: given[name] for name in AS_GIVEN if name in given}
    settings |= _layout(given, classes, blocks, BayesSetClassifier().eps if eps is None else eps)
    settings["reward"] = _reward(given, classes, settings, reward)
    if "class_prior" in given:
        settings["class_prior"] = class_prior(given["class_prior"], classes)
    for name in ("weights", "frequency"):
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
    return settings | optional_numbers(given)


def read_prior(path: Path) -> Prior:
    try:
        return Prior(**json.loads(path.read_bytes()))
    except (TypeError, ValueError):
        raise ValueError(
            f"{path} is no prior; give a JSON object with mean, kappa, df and scale"
        ) from None


def model_settings(given: dict[str, Any]) -> dict[str, Any]:
    """The flags for the model, over what ``--auto`` or ``--paper`` stands for."""
    named = {name: given[name] for name in MODEL_SETTINGS if name in given}
    if given.get("paper"):
        if given.get("auto"):
            raise ValueError("--auto and --paper are opposites; give one of them")
        return {name: PAPER[name] for name in MODEL_SETTINGS if name in PAPER} | named
    if not given.get("auto"):
        return named
    family = "normal" if "prior" in given else "student" if "covariance_by" in given else "auto"
    return {"inference": "auto", "family": family} | named


def mends(given: dict[str, Any]) -> bool:
    return given.get("mend", not given.get("paper"))
