"""Running a job in a new process."""

import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any


class PeerMissingError(Exception):
    """A peer is not on this machine, so its comparison is skipped."""


def in_new_process(job: Callable[..., Any], *arguments: Any) -> Any:
    """So that a first call really is the first."""
    with ProcessPoolExecutor(1, get_context("spawn"), warnings.simplefilter, ("ignore",)) as pool:
        return pool.submit(job, *arguments).result()
