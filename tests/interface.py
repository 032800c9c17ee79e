"""Every public name, argument and flag of the installed jsetclass, as plain data.

``python tests/interface.py FILE`` records them, for a commit that is being released.
"""

import dataclasses
import inspect
import json
import sys
import typing
from pathlib import Path

import typer

import jsetclass as jsc
from jsetclass.cli import _app

MODULES = ("rewards", "models", "metrics", "tuning", "io", "report", "datasets")


def arguments(function):
    """Each as [name, kind, default]."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(name, kind):
    if issubclass(kind, tuple):
        yield f"{name} fields", [[field, "FIELD", None] for field in kind._fields]
    elif dataclasses.is_dataclass(kind):
        yield from ((f"{name}.{f.name}", []) for f in dataclasses.fields(kind) if f.name[0] != "_")
    if not issubclass(kind, tuple | Warning) and kind is not jsc.models.Model:
        yield name, arguments(kind)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jsetclass")]
    for member in sorted({member for base in ours for member in vars(base)}):
        if not member.startswith(("_", "set_")):
            value = getattr(kind, member)
            yield f"{name}.{member}", arguments(value) if inspect.isroutine(value) else []


def python_names():
    for module in (jsc, *(getattr(jsc, name) for name in MODULES)):
        for name in module.__all__:
            value = getattr(module, name)
            name = f"{module.__name__}.{name}"
            if inspect.isclass(value):
                yield from members(name, value)
            else:
                yield name, arguments(value) if callable(value) else []


def choices(hint):
    if typing.get_origin(hint) is typing.Literal:
        return typing.get_args(hint)
    return [choice for part in typing.get_args(hint) for choice in choices(part)]


def flags():
    for name, command in typer.main.get_command(_app.app).commands.items():
        hints = typing.get_type_hints(getattr(_app, name))
        positional = [p for p in command.params if p.param_type_name == "argument"]
        yield f"jsetclass {name}", [[p.name, "ARGUMENT", None] for p in positional]
        for option in (p for p in command.params if p not in positional):
            default = None if option.required else repr(option.default)
            for flag in option.opts + option.secondary_opts:
                yield f"jsetclass {name} {flag}", [["value", "FLAG", default]]
                for choice in choices(hints[option.name]):
                    yield f"jsetclass {name} {flag} {choice}", []


def interface():
    return dict([*python_names(), *flags()])


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(found)}" for name, found in interface().items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
