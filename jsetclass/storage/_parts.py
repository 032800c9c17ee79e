"""Tables of saved names, each of which writes and reads one kind of record."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol


class Codec(Protocol):
    def write(self, record: Any, /) -> Any: ...

    def read(self, entry: Any, /) -> Any: ...


class Custom(NamedTuple):
    """For what no table can say. ``None``, and each item of a list or tuple, pass as they are."""

    write_one: Callable[[Any], Any]
    read_one: Callable[[Any], Any]

    def write(self, record: Any, /) -> Any:
        return _each(self.write_one, record)

    def read(self, entry: Any, /) -> Any:
        return _each(self.read_one, entry)


def _each(convert: Callable[[Any], Any], value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_each(convert, item) for item in value)
    return None if value is None else convert(value)


class Part:
    """Saves a record of ``kind``. Each keyword is a saved name, and its value the field's name.

    A field that is itself a record, or a list or tuple of them, is given as (field, codec). The
    ``same`` names are those that the field shares.
    """

    def __init__(
        self, kind: Callable[..., Any], same: str = "", /, **names: str | tuple[str, Codec]
    ) -> None:
        self.kind = kind
        given = {name: name for name in same.split()} | names
        self.names: dict[str, tuple[str, Codec | None]] = {
            saved: (field, None) if isinstance(field, str) else field
            for saved, field in given.items()
        }

    def write(self, record: Any, /) -> Any:
        return _each(self._entry_of, record)

    def read(self, entry: Any, /) -> Any:
        return _each(lambda one: self.kind(**self.fields_of(one)), entry)

    def _entry_of(self, record: Any) -> dict[str, Any]:
        return {
            saved: codec.write(getattr(record, field)) if codec else getattr(record, field)
            for saved, (field, codec) in self.names.items()
        }

    def fields_of(self, entry: dict[str, Any]) -> dict[str, Any]:
        return {
            field: codec.read(entry[saved]) if codec else entry[saved]
            for saved, (field, codec) in self.names.items()
        }


def one_of(**parts: Part) -> Custom:
    """A record of any of these parts. Its entry's ``kind`` is that part's keyword."""
    kind_of = {part.kind: kind for kind, part in parts.items()}

    def write(record: Any) -> dict[str, Any]:
        kind = kind_of[type(record)]
        return {"kind": kind} | parts[kind].write(record)

    return Custom(write, lambda entry: parts[entry["kind"]].read(entry))
