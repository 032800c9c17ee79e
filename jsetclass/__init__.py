"""Set-valued classification with partial reject options, on JAX.

Names load on first use, so that ``jsetclass --help`` does not import JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jsetclass._forks import watch_forks
from jsetclass._version import __version__ as __version__
from jsetclass.storage._old_modules import answer_for_old_modules

if TYPE_CHECKING:
    from jsetclass import datasets, io, metrics, models, report, rewards, tuning
    from jsetclass._checks import JSetClassWarning
    from jsetclass._engine import memory_budget, on_all_hosts
    from jsetclass.estimators import (
        BayesSetClassifier,
        SetClassifier,
        best_population,
        compare,
        set_scorer,
    )
    from jsetclass.estimators._settings import PAPER
    from jsetclass.io import load, save

__all__ = [
    "PAPER",
    "BayesSetClassifier",
    "JSetClassWarning",
    "SetClassifier",
    "best_population",
    "compare",
    "datasets",
    "io",
    "load",
    "memory_budget",
    "metrics",
    "models",
    "on_all_hosts",
    "report",
    "rewards",
    "save",
    "set_scorer",
    "tuning",
]

_HOMES = {
    "PAPER": "estimators",
    "BayesSetClassifier": "estimators",
    "SetClassifier": "estimators",
    "best_population": "estimators",
    "compare": "estimators",
    "set_scorer": "estimators",
    "load": "io",
    "save": "io",
    "memory_budget": "_engine",
    "on_all_hosts": "_engine",
    "JSetClassWarning": "_checks",
}


answer_for_old_modules()
watch_forks()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jsetclass.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"jsetclass.{name}")
    raise AttributeError(f"module 'jsetclass' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
