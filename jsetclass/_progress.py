"""How long computations report progress, without printing anything themselves."""

from collections.abc import Callable
from typing import Any, TypeAlias

# Called with the stage's name, the amount just done, and the stage's total.
Progress: TypeAlias = Callable[[str, int, int], Any] | None


def stage(progress: Progress, name: str, total: int) -> Callable[[int], Any]:
    """Open a stage, and return the function that advances it."""

    def advance(done: int) -> None:
        if progress:
            progress(name, done, total)

    advance(0)
    return advance
