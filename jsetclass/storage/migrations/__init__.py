"""From a document of any released format to one of today's.

A migration takes a document and gives the next format's. It imports no class of a model or an
estimator, so those are free to change. What an old model lacks, it says in a stored remark.
"""

from typing import TYPE_CHECKING, Any

from jsetclass._version import __version__
from jsetclass.storage.migrations import _format1, _format3

if TYPE_CHECKING:
    from jsetclass.storage._archive import Archive

FORMAT = 4


class NewerFormatError(ValueError):
    pass


def header() -> dict[str, Any]:
    return {"jsetclass_format": FORMAT, "jsetclass_version": __version__}


def _format_of(stored: dict[str, Any], what: str) -> int:
    number = stored["jsetclass_format"]
    if number > FORMAT:
        raise NewerFormatError(
            f"{what} is in format {number}, newer than this jsetclass reads ({FORMAT}); upgrade "
            "jsetclass"
        )
    return number


def document_in(archive: "Archive", what: str) -> dict[str, Any]:
    number = _format_of(archive.encoded, what)
    if number == 1:
        return _format3.estimator(_format1.estimator_in_file(archive))
    document = archive.decoded(archive.encoded)
    return document if number == FORMAT else _format3.estimator(document)


# A pickle of format 1 has no header, only its object's attributes.


def estimator_in_pickle(state: dict[str, Any]) -> dict[str, Any]:
    if "jsetclass_format" not in state:
        return _format3.estimator(_format1.estimator(state))
    return state if _format_of(state, "this pickle") == FORMAT else _format3.estimator(state)


def model_in_pickle(state: dict[str, Any]) -> dict[str, Any]:
    if "jsetclass_format" not in state:
        return _format3.model(_format1.model(state))
    is_current = _format_of(state, "this pickle") == FORMAT
    return state["model"] if is_current else _format3.model(state["model"])
