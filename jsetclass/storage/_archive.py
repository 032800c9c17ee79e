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

from jsetclass._class_trees import paths_in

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


class Archive:
    """An open file. ``family`` is the user's NumPyro model, which a file knows only by name."""

    def __init__(self, file: zipfile.ZipFile, family: Callable[..., Any] | None) -> None:
        if member := file.testzip():
            raise zipfile.BadZipFile(f"wrong checksum for {member}")
        self.file = file
        self.family = family
        self.encoded = json.loads(file.read(DOCUMENT))
        self.arrays: dict[int, np.ndarray] = {}

    def array(self, number: int) -> np.ndarray:
        if number not in self.arrays:
            with self.file.open(f"{number}.npy") as member:
                self.arrays[number] = np.lib.format.read_array(member, allow_pickle=False)
        return self.arrays[number]

    def function(self, name: str) -> Callable[..., Any]:
        if self.family is None:
            raise NeedsFamilyError(
                f"this model was fitted with the NumPyro model {name!r}, and code is never saved; "
                f"open it in Python with jsetclass.load(path, family={name})"
            )
        return self.family

    def decoded(self, value: Any) -> Any:
        """A part of ``model.json``, as it was in the document."""
        match value:
            case list():
                return list(map(self.decoded, value))
            case {"$float": text}:
                return float(text)
            case {"$tuple": items}:
                return tuple(self.decoded(items))
            case {"$set": items}:
                return set(self.decoded(items))
            case {"$mapping": pairs}:
                return dict(self.decoded(pairs))
            case {"$objects": items}:
                return np.fromiter(self.decoded(items), object, len(items))
            case {"$array": number}:
                return self.array(number)
            case {"$function": name}:
                return self.function(name)
            case {"$random_state": state}:
                generator = np.random.RandomState(GENERATORS[state["bit_generator"]]())
                generator.set_state(self.decoded(state))
                return generator
            case dict():
                return {name: self.decoded(part) for name, part in value.items()}
        return value
