"""How models and estimators are pickled: as a public class's name, and a saved document."""

import inspect
from importlib import import_module
from typing import Any

# The settings whose default does something that an estimator from before their time did not.
SWITCHED_OFF = {"keep_above": None, "class_delta": None, "outlier_level": None, "mend": False}


def blank(kind: str | type) -> Any:
    """An empty object of a class, or of the class with this public path. Pickles name this."""
    if isinstance(kind, str):
        module, _, name = kind.rpartition(".")
        kind = getattr(import_module(module), name)
    assert isinstance(kind, type)
    return object.__new__(kind)


def give_settings(estimator: Any, stored: dict[str, Any]) -> list[str]:
    """Set a blank estimator's arguments, and name them. One that is newer changes nothing."""
    arguments = inspect.signature(type(estimator)).parameters
    for name, argument in arguments.items():
        setattr(estimator, name, stored.get(name, SWITCHED_OFF.get(name, argument.default)))
    return list(arguments)


class PickledBySchema:
    """Its pickles name no private module, so that attributes and modules are free to change.

    A subclass gives and takes the saved document, in ``__getstate__`` and ``__setstate__``.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        kind = type(self)
        package = ".".join(kind.__module__.split(".")[:2])
        ours = package.startswith("jsetclass.")
        return blank, (f"{package}.{kind.__name__}" if ours else kind,), self.__getstate__()
