"""Progress bars on standard error, which appear only once a fit has taken a while."""

import sys
import time
from typing import Any

QUIET_SECONDS = 3
FORMAT = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}, {remaining} left]"


class Bars:
    def __init__(self) -> None:
        self.started = time.monotonic()
        self.name = ""
        self.bar: Any = None

    def __call__(self, name: str, done: int, total: int) -> None:
        from tqdm import tqdm

        if name != self.name:
            self.close()
            # A short stage stays hidden even late in a long fit.
            delay = max(self.started + QUIET_SECONDS - time.monotonic(), 1)
            interval = 0.2 if sys.stderr is not None and sys.stderr.isatty() else 10
            self.name = name
            self.bar = tqdm(
                desc=name, total=total, delay=delay, mininterval=interval, bar_format=FORMAT
            )
        self.bar.update(done)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
