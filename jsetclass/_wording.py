"""How a message names a setting: as a keyword, unless a front end spells settings another way."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

# Called with a setting's name, and with its value if the message gives one.
Speller = Callable[..., str]


def _as_keyword(name: str, *value: Any) -> str:
    shown = [f"{x:g}" if isinstance(x, float) else repr(x) for x in value]
    return "=".join([name, *shown])


_spelling: ContextVar[Speller] = ContextVar("jsetclass_spelling", default=_as_keyword)


def setting(*names: str, **values: Any) -> str:
    """``setting("groups")`` or ``setting(delta=0.1)``, as the user would type it."""
    spell = _spelling.get()
    return " ".join([*map(spell, names), *map(spell, values, values.values())])


@contextmanager
def spelled_by(spelling: Speller) -> Iterator[None]:
    token = _spelling.set(spelling)
    try:
        yield
    finally:
        _spelling.reset(token)
