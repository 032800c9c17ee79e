"""A document as a zip of ``model.json`` and ``.npy`` arrays, with no pickle and no code.

Whatever is not plain JSON becomes an object with one key, which starts with a dollar sign.
"""

import json
import zipfile
from collections.abc import Callable, Mapping
from typing import IO, Any

import jax
import numpy as np
import pandas as pd

from jsetclass.estimators import paths_in

DOCUMENT = "model.json"
GENERATORS = {
    kind.__name__: kind
    for kind in (
        np.random.MT19937,
        np.random.PCG64,
        np.random.PCG64DXSM,
        np.random.Philox,
        np.random.SFC64,
    )
}


class NeedsFamilyError(ValueError):
    pass


def custom_model(name: str, family: Callable[..., Any] | None) -> Callable[..., Any]:
    """The user's NumPyro model, which a file knows only by name."""
    if family is None:
        raise NeedsFamilyError(
            f"this model was fitted with the NumPyro model {name!r}, and code is never saved; "
            f"open it in Python with jsetclass.load(path, family={name})"
        )
    return family


def _encode(value: Any, arrays: dict[int, tuple[int, np.ndarray]], family: Any) -> Any:
    def each(values: Any) -> list[Any]:
        return [_encode(item, arrays, family) for item in values]

    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, pd.DataFrame):  # only ``blocks`` can be one
        value = paths_in(value)
    if isinstance(value, float) and not np.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if value is family:
        return {"$function": getattr(value, "__name__", "model")}
    if isinstance(value, Mapping) and all(isinstance(key, str) and key[:1] != "$" for key in value):
        return dict(zip(value, each(value.values()), strict=True))
    if isinstance(value, Mapping | pd.Series):
        return {"$mapping": [each(pair) for pair in value.items()]}
    if isinstance(value, np.ndarray | jax.Array | pd.Index | pd.api.extensions.ExtensionArray):
        array = np.asarray(value)
        if array.dtype == object:
            return {"$objects": each(array)}
        # An array that several parts share is stored once.
        return {"$array": arrays.setdefault(id(array), (len(arrays), array))[0]}
    if isinstance(value, list | range):
        return each(value)
    if isinstance(value, tuple):
        return {"$tuple": each(value)}
    if isinstance(value, set | frozenset):
        return {"$set": each(sorted(value, key=str))}
    if isinstance(value, np.random.RandomState):
        return {"$random_state": _encode(value.get_state(legacy=False), arrays, family)}
    raise ValueError(
        f"a {type(value).__name__} cannot be saved as arrays and JSON. For a SetClassifier, use "
        "pickle or joblib; otherwise use strings and numbers for labels and settings"
    )


def write_archive(file: IO[bytes], document: dict[str, Any], family: Any) -> None:
    arrays: dict[int, tuple[int, np.ndarray]] = {}
    text = json.dumps(_encode(document, arrays, family), allow_nan=False)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(DOCUMENT, text)
        for number, array in arrays.values():
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_array(archive: zipfile.ZipFile, number: int) -> np.ndarray:
    with archive.open(f"{number}.npy") as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def decode(value: Any, archive: zipfile.ZipFile, family: Callable[..., Any] | None) -> Any:
    """A part of ``model.json``, as it was in the document."""

    def each(values: Any) -> list[Any]:
        return [decode(item, archive, family) for item in values]

    match value:
        case list():
            return each(value)
        case {"$float": text}:
            return float(text)
        case {"$tuple": items}:
            return tuple(each(items))
        case {"$set": items}:
            return set(each(items))
        case {"$mapping": pairs}:
            return dict(each(pairs))
        case {"$objects": items}:
            return np.fromiter(each(items), object, len(items))
        case {"$array": number}:
            return read_array(archive, number)
        case {"$function": name}:
            return custom_model(name, family)
        case {"$random_state": state}:
            generator = np.random.RandomState(GENERATORS[state["bit_generator"]]())
            generator.set_state(decode(state, archive, family))
            return generator
        case dict():
            return dict(zip(value, each(value.values()), strict=True))
    return value
