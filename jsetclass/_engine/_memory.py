"""The memory budget, and the refusal of requests that cannot fit in it."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import jax

_budget: ContextVar[int | None] = ContextVar("jsetclass_memory_budget", default=None)


def _parse_size(size: int | float | str) -> int:
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)i?b?\s*", str(size).lower())
    count = int(float(found[1]) * 1024 ** " kmgt".index(found[2] or " ")) if found else 0
    if count < 2**20:
        raise ValueError(
            f"the memory budget is {size!r}; give at least 1 MB, in bytes or like '2GB'"
        )
    return count


@contextmanager
def memory_budget(size: int | float | str) -> Iterator[None]:
    """Limit the working memory of each device, inside a ``with`` block.

    ``size`` is in bytes, or text such as ``"2GB"``. Tiles shrink to fit it, and a request whose
    draws or grid cannot fit is refused. Outside such a block the budget is the environment
    variable ``JSETCLASS_MEMORY``, or else half of the device's memory.
    """
    token = _budget.set(_parse_size(size))
    try:
        yield
    finally:
        _budget.reset(token)


def budget() -> int:
    if chosen := _budget.get():
        return chosen
    if text := os.environ.get("JSETCLASS_MEMORY"):
        return _parse_size(text)
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit // 2
    return (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
        if hasattr(os, "sysconf")
        else 2**32
    )


def require_memory(what: str, size: float, remedy: str) -> None:
    if size > budget():
        raise ValueError(
            f"{what} needs {size / 2**20:,.0f} MB, over the memory limit of "
            f"{budget() / 2**20:,.0f} MB; {remedy}, or raise the limit with "
            "jsetclass.memory_budget or JSETCLASS_MEMORY"
        )
