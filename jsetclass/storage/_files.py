"""Saving an estimator to a file, and opening one."""

import os
import zipfile
import zlib
from pathlib import Path

from sklearn.utils.validation import check_is_fitted

from jsetclass._choices import NumPyroModel
from jsetclass._engine import require_memory
from jsetclass._writing import replacing
from jsetclass.estimators import BayesSetClassifier, SetClassifier
from jsetclass.storage._archive import Archive, NeedsFamilyError, write_archive
from jsetclass.storage._estimator import KIND_OF, from_file, without_code
from jsetclass.storage.migrations import NewerFormatError, document_in

MODEL_FILE = "model.jsetclass"
FAULTS = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, MemoryError),
    *(LookupError, TypeError, ValueError, RuntimeError, AttributeError),
)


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
        estimator: a fitted ``BayesSetClassifier``, a ``SetClassifier`` around one, or a tuned table
            of probabilities. Pickle a subclass, or one around another library's classifier.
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
    if type(estimator) not in KIND_OF:
        raise ValueError(
            f"cannot save a {type(estimator).__name__}; call save(classifier, path), or pickle a "
            "subclass"
        )
    check_is_fitted(estimator, msg="this %(name)s is not fitted yet; call fit(X, y) first")
    document = without_code(estimator)
    family = getattr(getattr(estimator, "estimator", estimator), "family", None)
    path = model_path(path)
    with replacing(path, overwrite) as file:
        write_archive(file, document, family)
    return path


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
            estimator = from_file(document_in(Archive(archive, family), str(path)))
        except (NeedsFamilyError, NewerFormatError):
            raise
        except FAULTS as error:
            raise ValueError(f"{damaged} ({error})") from None
    if not estimator.__sklearn_is_fitted__():
        raise ValueError(damaged)
    return estimator
