"""The hooks through which pickle reaches the saved format.

Pickle asks the objects themselves, and the format lives above them in ``io``. So this is the one
module that calls upwards, and only once something is being pickled or unpickled.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def blank(kind: str | type) -> Any:
    """An empty object of a class, or of the class with this public path. Pickles name this."""
    if isinstance(kind, str):
        module, _, name = kind.rpartition(".")
        kind = getattr(import_module(module), name)
    assert isinstance(kind, type)
    return object.__new__(kind)


class PickledBySchema:
    """Pickles as the saved format's document, so that attributes and modules are free to change."""

    def __reduce__(self) -> tuple[Any, ...]:
        kind = type(self)
        package = ".".join(kind.__module__.split(".")[:2])
        ours = package.startswith("jsetclass.")
        return blank, (f"{package}.{kind.__name__}" if ours else kind,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return import_module("jsetclass.io").pickle_state(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        import_module("jsetclass.io").restore_pickled(self, state)


class OldModules(MetaPathFinder, Loader):
    """Supplies the private modules that released pickles name, and that no longer exist."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith("jsetclass.") or not name.rpartition(".")[2].startswith("_"):
            return None
        known = name in import_module("jsetclass.io").OLD_PATHS
        return ModuleSpec(name, self) if known else None

    def exec_module(self, module: ModuleType) -> None:
        classes = import_module("jsetclass.io").OLD_PATHS[module.__name__]
        vars(module).update({kind.__name__: kind for kind in classes})


def answer_for_old_modules() -> None:
    """It comes last on the path, so it is asked only about modules that were not found."""
    sys.meta_path.append(OldModules())
