"""Every public name explains its parameters and its result, and the examples run."""

import dataclasses
import doctest
import importlib
import inspect
import re
from functools import cached_property
from pathlib import Path
from typing import Any

import pytest
from interface import MODULES

import jsetclass as jsc

ROOT = Path(__file__).parents[1]


def public_objects():
    for module in (jsc, *(getattr(jsc, name) for name in MODULES)):
        for value in (getattr(module, name) for name in module.__all__):
            if callable(value):
                yield value
            for base in value.__mro__ if inspect.isclass(value) else ():
                members = vars(base) if base.__module__.startswith("jsetclass") else {}
                for name, member in members.items():
                    is_code = inspect.isroutine(member) or isinstance(member, property)
                    if is_code and not name.startswith(("_", "set_")):
                        yield getattr(base, name)


def function_of(value):
    if isinstance(value, property):
        return value.fget
    return value.func if isinstance(value, cached_property) else value


PUBLIC = {function_of(value).__qualname__: value for value in public_objects()}


def section(value, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?)+)", inspect.cleandoc(value.__doc__), re.M)
    return found[1] if found else ""


def is_record(value):
    return inspect.isclass(value) and (issubclass(value, tuple) or dataclasses.is_dataclass(value))


@pytest.mark.parametrize("name", PUBLIC)
def test_parameters_and_results_are_explained_and_typed(name):
    value = PUBLIC[name]
    assert value.__doc__
    if value is jsc.JSetClassWarning or function_of(value) is not value:
        return
    explained = set(re.findall(r"^    \**(\w+):", section(value, "(?:Args|Attributes)"), re.M))
    if is_record(value) or value is jsc.models.Model:
        assert explained and explained >= set(getattr(value, "_fields", ()))
        return
    signature = inspect.signature(value)
    parameters = {name: p.annotation for name, p in signature.parameters.items() if name != "self"}
    assert explained == set(parameters)
    assert Any not in [*parameters.values(), signature.return_annotation]
    is_context = hasattr(value, "__wrapped__") and inspect.isgeneratorfunction(value.__wrapped__)
    if inspect.isroutine(value) and signature.return_annotation is not None and not is_context:
        assert section(value, "Returns")


@pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for path in (ROOT / "jsetclass").rglob("*.py")
        if path.stem != "__main__"
    ]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 100
    assert sum(result.failed for result in results) == 0
