"""What a long fit says on standard error: an estimate at once, and bars after a while."""

import logging
import sys
import threading
import time
from typing import Any

from jsetclass import models

QUIET_SECONDS = 3
LONG_SECONDS = 20
FORMAT = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}, {remaining} left]"


def _roughly(seconds: float) -> str:
    if seconds < 90:
        return f"{max(5 * round(seconds / 5), 5)} seconds"
    if seconds < 5400:
        return f"{seconds / 60:.0f} minutes"
    return f"{seconds / 3600:,.0f} hours"


def announce(forecast: models.Forecast) -> None:
    if forecast.seconds < LONG_SECONDS:
        return
    text = f"this fit may take about {_roughly(forecast.seconds)}"
    if forecast.faster:
        setting, seconds = forecast.faster
        text += f"; with {setting} it would take about {_roughly(seconds)}"
    # Unless the caller has set up logging, this is printed as it is.
    logging.getLogger("jsetclass").warning(text)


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
            interval = 0.2 if sys.stderr is not None and sys.stderr.isatty() else 10
            self.name = name
            self.bar = tqdm(
                desc=name,
                total=total,
                initial=done,
                delay=delay,
                mininterval=interval,
                miniters=0,
                bar_format=FORMAT,
            )
            # The first line is due when the delay ends, not an interval after the start.
            self.bar.last_print_t -= interval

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
