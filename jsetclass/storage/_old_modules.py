"""Supplies the private modules that released pickles name, and that no longer exist."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

FORMAT_1 = "storage.migrations._format1_classes"
# Each old module, with those that now have its names.
MOVED = {
    "_pickling": ["storage._pickling"],
    # An estimator of format 1 was pickled with all its parts.
    "estimators._columns": [FORMAT_1],
    "estimators._costs": [FORMAT_1],
    "estimators._given": ["estimators._sources"],
    "models._conjugate": [FORMAT_1],
    "models._custom": [FORMAT_1],
    "models._elliptical": [FORMAT_1],
    "models._model": ["models", FORMAT_1],
    "models._nuts": ["models"],
    "models._prior": ["models"],
    "models._scaling": [FORMAT_1],
    # What a public function returns is pickled by its module.
    "estimators._identification": ["estimators"],
    "io._table": ["io"],
    "models.intervals._bounds": ["models"],
    "models.predictive._likelihood": ["models"],
    "models.prior._niw": ["models"],
    "models.samplers._health": ["models"],
}


class OldModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        root, _, rest = name.partition(".")
        is_package = any(old.startswith(f"{rest}.") for old in MOVED)
        if root == "jsetclass" and (rest in MOVED or is_package):
            return ModuleSpec(name, self, is_package=is_package)
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED.get(module.__name__.removeprefix("jsetclass."), ()):
            found = vars(import_module(f"jsetclass.{home}"))
            vars(module).update({name: found[name] for name in found if name[0] != "_"})


def answer_for_old_modules() -> None:
    """It comes last on the path, so it is asked only about modules that were not found."""
    sys.meta_path.append(OldModules())
