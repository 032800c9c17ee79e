"""How long computations report progress, and the bars that show it."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any, TypeAlias

# Called with the stage's name, the amount just done, and the stage's total.
Progress: TypeAlias = Callable[[str, int, int], Any] | None

QUIET_SECONDS = 3
INTERVAL = 0.2
FORMAT = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}, {remaining} left]"


def stage(progress: Progress, name: str, total: int) -> Callable[[int], Any]:
    """Open a stage, and return the function that advances it from any thread."""
    lock = threading.Lock()

    def advance(done: int) -> None:
        if progress:
            with lock:
                progress(name, done, total)

    advance(0)
    return advance


class Bars:
    """A thread keeps the bar's clock running through long steps, such as a compilation."""

    def __init__(self) -> None:
        self.started = time.monotonic()
        self.name = ""
        self.bar: Any = None
        self.lock = threading.Lock()
        self.closed = threading.Event()

    def __call__(self, name: str, done: int, total: int) -> None:
        from tqdm import tqdm

        with self.lock:
            if self.bar is None:
                threading.Thread(target=self._tick, daemon=True).start()
            elif name == self.name and self.bar.n < self.bar.total:
                self.bar.update(done)
                return
            else:
                self.bar.close()
            # A short stage stays hidden even late in a long fit.
            delay = max(self.started + QUIET_SECONDS - time.monotonic(), 1)
            self.name = name
            self.bar = tqdm(
                desc=name,
                total=total,
                initial=done,
                delay=delay,
                mininterval=INTERVAL,
                miniters=0,
                bar_format=FORMAT,
            )
            # The first line is due when the delay ends, not an interval after the start.
            self.bar.last_print_t -= INTERVAL

    def _tick(self) -> None:
        while not self.closed.wait(0.25):
            with self.lock:
                if self.bar.n < self.bar.total:
                    self.bar.update(0)

    def close(self) -> None:
        self.closed.set()
        with self.lock:
            if self.bar is not None:
                self.bar.close()


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook. In a pipe or a log, bars are litter."""
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)


@contextmanager
def shown(progress: bool | Progress) -> Iterator[Progress]:
    """What to report to, for a user's argument: their own function, or bars, or nothing."""
    if callable(progress) or not (progress and _is_watched()):
        yield progress if callable(progress) else None
        return
    with closing(Bars()) as bars:
        yield bars
