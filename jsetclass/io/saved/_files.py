"""Saving an estimator to a file, and opening one."""

import json
import os
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import sklearn
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from jsetclass._choices import NumPyroModel
from jsetclass._engine import require_memory
from jsetclass._format import NewerFormatError, refuse_newer
from jsetclass._pickling import blank
from jsetclass.estimators import BayesSetClassifier, SetClassifier, SetEstimator
from jsetclass.estimators.saved import (
    Format1File,
    read_estimator,
    without_splitter,
    write_estimator,
)
from jsetclass.io._writing import replacing
from jsetclass.io.saved._archive import (
    DOCUMENT,
    NeedsFamilyError,
    custom_model,
    decode,
    read_array,
    write_archive,
)

MODEL_FILE = "model.jsetclass"
ESTIMATORS = {"bayes": BayesSetClassifier, "any_classifier": SetClassifier}
ROUTED_METHODS = ("fit", "score")
FAULTS = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, MemoryError),
    *(LookupError, TypeError, ValueError, RuntimeError, AttributeError),
)


def _routing_of(estimator: SetEstimator) -> dict[str, dict[str, Any]]:
    """What the user asked for with ``set_fit_request`` and its like."""
    routing = BaseEstimator.get_metadata_routing(estimator)  # its own requests, and no inner ones
    return {
        method: {
            name: ask for name, ask in getattr(routing, method).requests.items() if ask is not None
        }
        for method in ROUTED_METHODS
    }


def _request(estimator: SetEstimator, routing: dict[str, dict[str, Any]]) -> None:
    with sklearn.config_context(enable_metadata_routing=True):
        for method in ROUTED_METHODS:
            if routing[method]:
                getattr(estimator, f"set_{method}_request")(**routing[method])


def model_path(path: str | os.PathLike[str]) -> Path:
    return Path(path) / MODEL_FILE if Path(path).is_dir() else Path(path)


def save(
    estimator: BayesSetClassifier | SetClassifier,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
) -> Path:
    """Save a fitted estimator to a file that every later release will open.

    An interrupted save leaves any earlier file whole.

    Args:
        estimator: a fitted ``BayesSetClassifier``, or a tuned table of probabilities. Pickle a
            subclass, or a ``SetClassifier`` around another library's classifier.
        path: the file; or a folder, which gets ``model.jsetclass``.
        overwrite: whether to replace a file that is there.

    Returns:
        The file's path.

    Examples:
        >>> import jsetclass as jsc
        >>> X, y, blocks = jsc.datasets.load_penguins()
        >>> clf = jsc.BayesSetClassifier(blocks, inference="exact").fit(X, y)
        >>> jsc.load(jsc.save(clf, "penguins.jsetclass")).predict(X[:1]).tolist()
        ['Adelie_male']
    """
    kinds = [name for name, kind in ESTIMATORS.items() if type(estimator) is kind]
    if not kinds:
        raise ValueError(
            f"cannot save a {type(estimator).__name__}; call save(classifier, path), or pickle a "
            "subclass"
        )
    check_is_fitted(estimator, msg="this %(name)s is not fitted yet; call fit(X, y) first")
    document = without_splitter(write_estimator(estimator)) | {
        "estimator": kinds[0],
        "routing": _routing_of(estimator),
    }
    path = model_path(path)
    with replacing(path, overwrite) as file:
        write_archive(file, document, getattr(estimator, "family", None))
    return path


def _read(archive: zipfile.ZipFile, path: Path, family: Callable[..., Any] | None) -> Any:
    if member := archive.testzip():
        raise zipfile.BadZipFile(f"wrong checksum for {member}")
    document = json.loads(archive.read(DOCUMENT))
    refuse_newer(document, str(path))
    if Format1File.holds(document):
        file = Format1File(
            partial(read_array, archive), partial(custom_model, family=family), ESTIMATORS.values()
        )
        return file.estimator(document["estimator"])
    document = decode(document, archive, family)
    estimator = blank(ESTIMATORS[document["estimator"]])
    read_estimator(estimator, document)
    _request(estimator, document["routing"])
    return estimator


def load(
    path: str | os.PathLike[str], *, family: NumPyroModel | None = None
) -> BayesSetClassifier | SetClassifier:
    """Open a saved model. Nothing in the file is run.

    Args:
        path: the file, or the folder that ``jsetclass fit`` wrote.
        family: the function again, for a model that was fitted with your own NumPyro model.

    Returns:
        The fitted estimator. A tuned table of probabilities is a ``SetClassifier``. If ``cv`` was a
        splitter, it is now a ``PredefinedSplit`` of the folds that it made.
    """
    path = model_path(path)
    if not path.is_file():
        raise FileNotFoundError(
            f"there is no saved model at {path}; give the file, or the folder that fit wrote"
        )
    damaged = (
        f"{path} is damaged, or is not a jsetclass model; restore it from a copy, or fit again"
    )
    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            size = sum(member.file_size for member in archive.infolist())
        except FAULTS as error:
            raise ValueError(f"{damaged} ({error})") from None
        require_memory(str(path), size, "open it on a larger machine")
        try:
            estimator = _read(archive, path, family)
        except (NeedsFamilyError, NewerFormatError):
            raise
        except FAULTS as error:
            raise ValueError(f"{damaged} ({error})") from None
    is_ours = isinstance(estimator, BayesSetClassifier | SetClassifier)
    if not is_ours or not estimator.__sklearn_is_fitted__():
        raise ValueError(damaged)
    return estimator
