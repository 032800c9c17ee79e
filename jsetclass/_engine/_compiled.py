"""Code that is compiled ahead of its use. It may hold a user's model, so it is bounded."""

import gc
from collections.abc import Hashable
from functools import lru_cache
from typing import Any

import jax

PROGRAMS_KEPT = 32


@lru_cache(PROGRAMS_KEPT)
def compiled_slot(*key: Hashable) -> list[Any]:
    """A list to keep one compiled program in. It is empty if the key is new, or long unused."""
    return []


def forget_compiled() -> None:
    """Drop all compiled code, and with it JAX's copies of the constants in it."""
    compiled_slot.cache_clear()
    jax.clear_caches()
    gc.collect()
