"""Every name and argument that the reference shows, of the installed jsetclass, as plain data.

``python tests/interface.py FILE`` records them, for a commit that is being released.
"""

import dataclasses
import inspect
import json
import re
import sys
from pathlib import Path

import jsetclass as jsc

MODULES = ("rewards", "models", "metrics", "tuning", "io", "report", "datasets")
MADE_BY_FITS = (jsc.models.Model, jsc.models.Posterior)


def arguments(function):
    """Each as [name, kind, default]."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(name, kind):
    if issubclass(kind, tuple):
        yield f"{name} fields", [[field, "FIELD", None] for field in kind._fields]
    elif not issubclass(kind, Warning) and kind not in MADE_BY_FITS:
        yield name, arguments(kind)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jsetclass")]
    for member in sorted({member for base in ours for member in vars(base)}):
        if not member.startswith(("_", "set_", "tree_")) and is_shown(kind, member):
            value = getattr(kind, member)
            yield f"{name}.{member}", arguments(value) if inspect.isroutine(value) else []


def is_shown(kind, member):
    """By the options of the class's entry in the manual beside the installed package."""
    pages = (Path(jsc.__file__).parents[1] / "docs/reference").glob("*.md")
    text = "".join(page.read_text("utf-8") for page in pages)
    options = "".join(re.findall(rf"^::: .*\.{kind.__name__}\n((?:    .*\n)*)", text, re.M))
    if listed := re.search(r" members: \[(.*)\]", options):
        return member in listed[1].split(", ")
    is_field = dataclasses.is_dataclass(kind) and member in kind.__dataclass_fields__
    return not is_field and member not in re.findall(r"\w+", options)


def interface():
    found = {}
    for module in (jsc, *(getattr(jsc, name) for name in MODULES)):
        for name in module.__all__:
            value = getattr(module, name)
            name = f"{module.__name__}.{name}"
            if inspect.isclass(value):
                found |= members(name, value)
            else:
                found[name] = arguments(value) if callable(value) else []
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(found)}" for name, found in interface().items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
