"""A user's own model as a key to compiled code.

A function is the same object after a value that it reads has changed, so the key also holds a
digest of the computation that it now stands for.
"""

import gc
import hashlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

from jsetclass import _engine as engine
from jsetclass.models.montecarlo.custom._sites import site_log_prob, sites_of

# Two row counts that no other axis is likely to have.
PROBE_ROWS = (101, 103)
# Compiled code is dropped when it has been made for this many different models.
MODELS_KEPT = 16

# How many steps from the model's function an array is looked for.
DEPTH = 8
LIBRARIES = ("jax", "numpy", "numpyro", "scipy")

# Holding a model keeps its id from being used again.
_models: set["CustomCode"] = set()
_array_stamps: dict[int, Any] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class CustomCode:
    """``by_row`` names the sites that have a log density for each row."""

    model: Callable[..., Any] = field(compare=False)
    identity: int
    q: int
    by_row: tuple[str, ...]
    digest: str


def rows_like(width: int, n: int = PROBE_ROWS[0]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((n, width), engine.float_type())


def _sites_by_row(model: Callable[..., Any], q: int, width: int) -> tuple[str, ...]:
    def observed(rows: jax.Array) -> dict[str, Any]:
        sites = sites_of(model, q, rows, {})
        return {name: site_log_prob(site) for name, site in sites.items() if site["is_observed"]}

    shapes = [jax.eval_shape(observed, rows_like(width, n)) for n in PROBE_ROWS]
    return tuple(
        name
        for name in shapes[0]
        if all(
            name in at and at[name].shape[:1] == (n,)
            for at, n in zip(shapes, PROBE_ROWS, strict=True)
        )
    )


def _program(model: Callable[..., Any], q: int, rows: jax.ShapeDtypeStruct) -> str:
    """The text of all that is computed from the model, with its constants."""
    from numpyro.distributions.transforms import biject_to

    def latent(rows: jax.Array) -> dict[str, Any]:
        sites = sites_of(model, q, rows, {})
        return {name: site["value"] for name, site in sites.items() if not site["is_observed"]}

    def everything(rows: jax.Array, values: dict[str, Any]) -> Any:
        sites = sites_of(model, q, rows, values)
        supports = {name: sites[name]["fn"].support for name in values}
        bounds = [biject_to(s).inv(values[k]) for k, s in supports.items() if not s.is_discrete]
        return bounds, {name: site_log_prob(site) for name, site in sites.items()}

    return jax.jit(everything).lower(rows, jax.eval_shape(latent, rows)).as_text()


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


def custom_code(model: Callable[..., Any], q: int, width: int) -> CustomCode:
    """The model as it stands now, for rows of q covariates and ``width`` columns in all."""
    with _lock:
        if len(_models) > MODELS_KEPT:
            _forget()
        _drop_stale_copies(model)
        digest = hashlib.sha256(_program(model, q, rows_like(width)).encode()).hexdigest()
        code = CustomCode(model, id(model), q, _sites_by_row(model, q, width), digest)
        _models.add(code)
    return code
