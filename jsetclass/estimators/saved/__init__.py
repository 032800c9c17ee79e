"""An estimator as a document of the saved format, which files and pickles both hold."""

from jsetclass.estimators.saved._format1 import Format1File
from jsetclass.estimators.saved._schema import (
    read_estimator,
    restore_pickled,
    without_splitter,
    write_estimator,
)

__all__ = [
    "Format1File",
    "read_estimator",
    "restore_pickled",
    "without_splitter",
    "write_estimator",
]
