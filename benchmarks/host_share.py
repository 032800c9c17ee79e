"""How much of an estimator's fit stays on the host: python -m benchmarks.host_share

The CPU takes a GPU's branches here. The seconds that it spends outside XLA are those that no
accelerator would shorten. It needs Linux, which knows XLA's threads by name.
"""

import time
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks import paper
from benchmarks.markdown import print_header, print_row
from benchmarks.measure import normal_classes
from benchmarks.processes import in_new_process

# The rows in each of ten classes, the traits, and the family.
FITS = {
    "NUTS, a million rows, 3 traits": (100_000, 3, "normal"),
    "The automatic family, 20,000 rows, 8 traits": (2000, 8, "auto"),
}


def _cpu_seconds() -> np.ndarray:
    """This process's CPU time so far: outside XLA's threads, and in all."""
    in_xla = sum(
        thread.user_time + thread.system_time
        for thread in psutil.Process().threads()
        if Path(f"/proc/self/task/{thread.id}/comm").read_text().startswith("tf_")
    )
    return time.process_time() - np.array([in_xla, 0])


def _later_fit(rows_a_class: int, d: int, family: str) -> np.ndarray:
    """BLAS gets one thread, since idle ones spin."""
    X, y = normal_classes([rows_a_class] * 10, d)
    estimator = paper.Classifier(np.arange(10) // 2, family=family, progress=False)
    devices = import_module("jsetclass._engine._devices")
    with mock.patch.object(devices, "platform", lambda: "gpu"), threadpool_limits(1):
        estimator.fit(X, y)
        before = _cpu_seconds()
        estimator.fit(X, y)
        return _cpu_seconds() - before


def main() -> None:
    print_header("Fit", "CPU seconds outside XLA", "CPU seconds in all")
    for name, settings in FITS.items():
        print_row(name, *(f"{seconds:.1f}" for seconds in in_new_process(_later_fit, *settings)))


if __name__ == "__main__":
    main()
