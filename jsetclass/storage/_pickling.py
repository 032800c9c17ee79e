"""How models and estimators are pickled: as a public class's name, and a saved document."""

from importlib import import_module
from typing import Any, ClassVar


def blank(kind: str | type) -> Any:
    """An empty object of a class, or of the class with this public path."""
    if isinstance(kind, str):
        module, _, name = kind.rpartition(".")
        kind = getattr(import_module(module), name)
    assert isinstance(kind, type)
    return object.__new__(kind)


# Pickles name it by the path that every release knows, so that one that is too new is told so.
blank.__module__ = "jsetclass._pickling"


class PickledAsDocument:
    """Its pickles name no private class, so that attributes and modules are free to change.

    ``_schema`` is the module of this folder that has its ``pickled`` and ``restore``.
    """

    _schema: ClassVar[str]

    def __reduce__(self) -> tuple[Any, ...]:
        kind = type(self)
        package = ".".join(kind.__module__.split(".")[:2])
        ours = package.startswith("jsetclass.")
        return blank, (f"{package}.{kind.__name__}" if ours else kind,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return import_module(f"jsetclass.storage.{self._schema}").pickled(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        import_module(f"jsetclass.storage.{self._schema}").restore(self, state)
