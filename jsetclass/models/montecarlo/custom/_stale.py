"""Keeping compiled code true to a user's model, whose arrays may have been changed in place."""

import gc
import threading
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from jsetclass import _engine as engine

# Compiled code is dropped when it has been made for this many different models.
MODELS_KEPT = 16

# How many steps from the model's function an array is looked for.
DEPTH = 8
LIBRARIES = ("jax", "numpy", "numpyro", "scipy")

# Holding a model keeps its id from being used again.
_models: dict[int, Callable[..., Any]] = {}
_array_stamps: dict[int, Any] = {}
_lock = threading.Lock()


def _arrays_read(thing: Any, depth: int, visited: set[int]) -> Iterator[np.ndarray]:
    """The NumPy arrays that a function can reach by name, or through what it holds."""
    if isinstance(thing, np.ndarray):
        yield thing
    elif depth and id(thing) not in visited and not isinstance(thing, ModuleType | type):
        visited.add(id(thing))
        if isinstance(thing, FunctionType):
            named = (thing.__globals__.get(name) for name in _names_in(thing.__code__))
            inside = [thing.__closure__, thing.__defaults__, thing.__kwdefaults__, *named]
            inside = [] if str(thing.__module__).split(".")[0] in LIBRARIES else inside
        else:
            inside = gc.get_referents(thing)[:1000]
        for item in inside:
            yield from _arrays_read(item, depth - 1, visited)


def _names_in(code: CodeType) -> list[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for own in inner for name in _names_in(own))]


def _drop_stale_copies(model: Callable[..., Any]) -> None:
    """JAX reads an array from a copy, for as long as any compiled code holds that copy."""
    stamps = {
        id(array): (hash(array.tobytes()), engine.float_type())
        for array in _arrays_read(model, DEPTH, set())
    }
    if any(_array_stamps.get(key, stamp) != stamp for key, stamp in stamps.items()):
        _forget()
    _array_stamps.update(stamps)


def _forget() -> None:
    _models.clear()
    _array_stamps.clear()
    engine.forget_compiled()


def refresh(model: Callable[..., Any]) -> None:
    """Call this before tracing a model. It also drops compiled code that has piled up."""
    with _lock:
        if len(_models) > MODELS_KEPT:
            _forget()
        _drop_stale_copies(model)
        _models[id(model)] = model
