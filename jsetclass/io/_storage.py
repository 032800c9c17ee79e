"""Saved models: a zip of ``model.json`` and ``.npy`` arrays, with no pickle.

The JSON holds the estimator's attributes. Anything that is not plain JSON is an object with one
of the keys below, and only the types in ``RECORDS`` can be built from a file. The names in
``RECORDS`` and those types' field names are the format: to change one, raise ``FORMAT`` and
convert older files in ``load``.
"""

import dataclasses
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jsetclass import __version__, models, rewards, tuning
from jsetclass._engine import require_memory
from jsetclass.estimators import BayesSetClassifier, SetClassifier
from jsetclass.estimators._columns import Covariates
from jsetclass.estimators._costs import Costs, Evidence
from jsetclass.estimators._given import GivenProbabilities
from jsetclass.io._writing import replacing
from jsetclass.models._conjugate import Conjugate
from jsetclass.models._custom import CustomDraws
from jsetclass.models._elliptical import EllipticalDraws
from jsetclass.models._scaling import Scaling
from jsetclass.rewards import Partition
from jsetclass.tuning import Rule

FORMAT = 1
MODEL_FILE = "model.jsetclass"

RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(BayesSetClassifier, SetClassifier, GivenProbabilities, Covariates, Costs, Evidence),
        *(
            models.Model,
            models.Prior,
            models.Health,
            Scaling,
            Conjugate,
            EllipticalDraws,
            CustomDraws,
        ),
        *(tuning.Choice, tuning.CostRegression, Rule, Partition),
        *(getattr(rewards, name) for name in rewards.__all__),
    )
}


def _fields(record: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(record):
        return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    return record._asdict() if hasattr(record, "_asdict") else vars(record)


def _encode(value: Any, arrays: list[np.ndarray], family: Any) -> Any:
    def each(values: Any) -> list[Any]:
        return [_encode(item, arrays, family) for item in values]

    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if value is family:
        return {"family": getattr(value, "__name__", "model")}
    if RECORDS.get(type(value).__name__) is type(value):
        fields = _fields(value)
        return {
            "record": type(value).__name__,
            "fields": dict(zip(fields, each(fields.values()), strict=True)),
        }
    if isinstance(value, Mapping | pd.Series):
        return {"mapping": [each(pair) for pair in value.items()]}
    if isinstance(value, np.ndarray | jax.Array | pd.Index | pd.api.extensions.ExtensionArray):
        array = np.asarray(value)
        if array.dtype == object:
            return {"objects": each(array)}
        arrays.append(array)
        return {"array": len(arrays) - 1}
    if isinstance(value, list | range):
        return each(value)
    if isinstance(value, tuple):
        return {"tuple": each(value)}
    raise ValueError(
        f"a {type(value).__name__} cannot be saved as arrays and JSON. For a SetClassifier, save "
        "it as you would its classifier (skops or joblib); otherwise use strings and numbers for "
        "labels and settings"
    )


class _NeedsFamilyError(ValueError):
    pass


def _decode(value: Any, archive: zipfile.ZipFile, family: Any) -> Any:
    def each(values: Any) -> list[Any]:
        return [_decode(item, archive, family) for item in values]

    match value:
        case list():
            return each(value)
        case {"float": text}:
            return float(text)
        case {"tuple": items}:
            return tuple(each(items))
        case {"mapping": pairs}:
            return dict(each(pairs))
        case {"objects": items}:
            return np.fromiter(each(items), object, len(items))
        case {"array": number}:
            with archive.open(f"{number}.npy") as file:
                return np.lib.format.read_array(file, allow_pickle=False)
        case {"family": name}:
            if family is None:
                raise _NeedsFamilyError(
                    f"this model was fitted with the NumPyro model {name!r}, and code is never "
                    f"saved; open it in Python with jsetclass.load(path, family={name})"
                )
            return family
        case {"record": name, "fields": fields}:
            kind = RECORDS[name]
            state = dict(zip(fields, each(fields.values()), strict=True))
            if issubclass(kind, tuple) or dataclasses.is_dataclass(kind):
                return RECORDS[name](**state)
            record = object.__new__(kind)
            vars(record).update(state)
            return record
        case dict():
            raise KeyError(f"unknown entry {list(value)}")
    return value


def model_path(path: str | os.PathLike[str]) -> Path:
    return Path(path) / MODEL_FILE if Path(path).is_dir() else Path(path)


def save(
    estimator: BayesSetClassifier | SetClassifier,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> Path:
    """Save a fitted ``BayesSetClassifier`` to a file, or as ``model.jsetclass`` in an existing folder.

    An interrupted save leaves any earlier file whole. Returns the file's path.
    """
    if not isinstance(estimator, BayesSetClassifier | SetClassifier):
        raise ValueError(f"cannot save a {type(estimator).__name__}; call save(classifier, path)")
    estimator._require_fit()
    arrays: list[np.ndarray] = []
    state = _encode(estimator, arrays, getattr(estimator, "family", None))
    document = {"jsetclass_format": FORMAT, "jsetclass_version": __version__, "estimator": state}
    path = model_path(path)
    with replacing(path, overwrite) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("model.json", json.dumps(document, allow_nan=False))
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    return path


def load(path: str | os.PathLike[str], *, family: Callable[..., Any] | None = None) -> Any:
    """Open a saved model, or the folder that ``jsetclass fit`` wrote. Nothing in the file is run.

    A model fitted with your own NumPyro model needs that function again, as ``family``.
    """
    path = model_path(path)
    if not path.is_file():
        raise FileNotFoundError(
            f"there is no saved model at {path}; give the file, or the folder that fit wrote"
        )
    damaged = (
        f"{path} is damaged, or is not a jsetclass model; restore it from a copy, or fit again"
    )
    faults = (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
        OSError,
    )
    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            size = sum(member.file_size for member in archive.infolist())
        except faults as error:
            raise ValueError(f"{damaged} ({error})") from None
        require_memory(str(path), size, "open it on a larger machine")
        try:
            if member := archive.testzip():
                raise zipfile.BadZipFile(f"wrong checksum for {member}")
            document = json.loads(archive.read("model.json"))
            newer = document["jsetclass_format"] > FORMAT
            estimator = None if newer else _decode(document["estimator"], archive, family)
        except _NeedsFamilyError:
            raise
        except (*faults, AttributeError, MemoryError) as error:
            raise ValueError(f"{damaged} ({error})") from None
    if newer:
        raise ValueError(
            f"{path} is in format {document['jsetclass_format']}, newer than this jsetclass reads "
            f"({FORMAT}); upgrade jsetclass"
        )
    if (
        not isinstance(estimator, BayesSetClassifier | SetClassifier)
        or not estimator.__sklearn_is_fitted__()
    ):
        raise ValueError(damaged)
    return estimator
